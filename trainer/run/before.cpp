#include "trainer/run/before.h"

#include <algorithm>

#include "core/text.h"
#include "distributed/ranks.h"
#include "inference/open_model.h"
#include "trainer/report/json_fields.h"
#include "trainer/run/set_aside.h"

namespace spantrain::inline run {
namespace {

constexpr Index kBeforeVersion = 1;

// One task at one length, the text at one length, or one prompt.
struct Measurement {
  std::string key;  // identifies the model, precision and samples, so a stale result is never reused
  std::string label;
  EvalSuite suite;
};

std::vector<Measurement> wanted_measurements(const Job& job) {
  const Recipe& recipe = job.state.recipe;
  if (!recipe.eval || !recipe.eval->before) return {};
  const Fingerprints& files = job.state.files;
  const std::string model =
      files.contains(recipe.model_from) ? files.at(recipe.model_from) : recipe.model_from.string();
  std::vector<Measurement> wanted;
  const auto add = [&](std::string label, std::uint64_t digest) -> EvalSuite& {
    wanted.push_back(
        {fmt::format("{} {} {:016x}", model, name_of(recipe.tuning.precision), digest), std::move(label), {}});
    wanted.back().suite.skip_unread_rows = recipe.skip_unread_rows;
    return wanted.back().suite;
  };
  const auto is_wanted = [&recipe](Index length) { return std::ranges::count(*recipe.eval->before, length) > 0; };

  const EvalSuite& all = job.inputs.evaluation.value();
  for (const PromptEvaluation& prompt : all.prompts) add("", prompt.digest()).prompts = {prompt};
  for (const TextEvaluation& pieces : all.text) {
    if (is_wanted(pieces.length())) add("the text", pieces.digest()).text = {pieces};
  }
  if (!all.tasks) return wanted;
  for (const auto& [cell, part] : all.tasks->split()) {
    if (is_wanted(cell.second))
      add(fmt::format("{} at {}", cell.first, format_length(cell.second)), part.digest()).tasks = part;
  }
  return wanted;
}

// before.json. Results that the recipe no longer asks for are kept, since they were expensive to compute. The others
// are marked as in use, for the report.
class BeforeFile {
 public:
  BeforeFile(std::filesystem::path path, std::span<const Measurement> wanted) : path_(std::move(path)) {
    if (!std::filesystem::exists(path_)) return;
    const nlohmann::json stored = nlohmann::json::parse(read_bytes(path_), nullptr, false);
    if (count_in(stored, "version") != kBeforeVersion) {
      set_aside(path_, "warning: before.json is damaged or of a later version, so it", "damaged");
      return;
    }
    for (nlohmann::json& entry : list_in(stored, "measurements")) {
      if (!entry.contains("scores")) continue;
      entry["in_use"] = std::ranges::count(wanted, text_in(entry, "key"), &Measurement::key) > 0;
      entries_.push_back(entry);
    }
    if (entries_ != list_in(stored, "measurements")) write();
  }

  bool has(const std::string& key) const {
    return std::ranges::any_of(entries_, [&key](const nlohmann::json& entry) { return text_in(entry, "key") == key; });
  }

  void add(const std::string& key, const Scores& scores) {
    entries_.push_back({{"key", key}, {"in_use", true}, {"scores", nlohmann::json::parse(scores.json())}});
    write();
  }

 private:
  void write() const {
    const nlohmann::json whole = {{"version", kBeforeVersion}, {"measurements", entries_}};
    write_file(path_, whole.dump(2, ' ', true, nlohmann::json::error_handler_t::replace) + "\n");
  }

  std::filesystem::path path_;
  nlohmann::json entries_ = nlohmann::json::array();
};

// Opens model.from with its original attention, in the run's precision.
OpenedModel open_starting_model(const Job& job) {
  const Recipe& recipe = job.state.recipe;
  const std::string precision = fmt::format("precision={}", name_of(recipe.tuning.precision));
  const Sharding sharding = job.plan.sharding == Sharding::full ? Sharding::full : Sharding::none;
  return open_model_on_ranks(recipe.model_from, job.device, {&precision, 1}, sharding);
}

}  // namespace

bool evaluate_before(const Job& job, const RunFolder& folder, Deadline& deadline) {
  const std::vector<Measurement> wanted = wanted_measurements(job);
  std::optional<BeforeFile> file;
  on_first_rank_alone([&] { file.emplace(folder / "before.json", wanted); });
  std::optional<OpenedModel> opened;
  for (const Measurement& measurement : wanted) {
    if (ask_first_rank([&] { return file->has(measurement.key); })) continue;
    if (on_any_rank(!job.has_starting_model)) {
      tell("warning: model.from is gone or has changed since the run began, so a part of eval.before is not measured");
      return true;
    }
    if (!opened) {
      tell("evaluating the starting model, for eval.before");
      opened = open_starting_model(job);
    }
    const auto scores = measurement.suite.measure(*opened->model, [&deadline] { return deadline.must_break_off(); });
    if (!scores) return false;
    deadline.note_progress();
    on_first_rank_alone([&] {
      folder.ensure_claimed();
      file->add(measurement.key, *scores);
    });
    if (!measurement.label.empty()) tell(fmt::format("before, on {}: {}", measurement.label, scores->summary()));
  }
  return true;
}

}  // namespace spantrain::inline run
