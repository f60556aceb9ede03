#include "config/changes.h"

#include <algorithm>
#include <set>

#include <zlib.h>
#include "checkpoints/hub/name.h"
#include "config/sections.h"
#include "config/stages.h"
#include "core/files.h"
#include "core/random.h"
#include "core/text.h"
#include "data/files/list_files.h"
#include "data/needles/key_words.h"
#include "data/prose.h"
#include "data/tasks/task.h"
#include "layers/attention_settings.h"

namespace spantrain::inline config {
namespace {

namespace fs = std::filesystem;
using Values = std::map<std::string, std::string>;

constexpr const char* kDefaultProse = "the default prose";
constexpr const char* kDefaultWords = "the default list of key words";

// Hashes only a file's size, start and end: weights are too large to read in full at every start.
std::uint64_t digest(const fs::path& path, std::uint64_t so_far) {
  constexpr std::size_t kEnd = std::size_t{4} << 20;
  const MappedFile file(path);
  const std::string_view bytes = file.bytes();
  const std::uint64_t head = Random(so_far, bytes.substr(0, kEnd), bytes.size()).bits();
  return Random(head, bytes.substr(bytes.size() - std::min(kEnd, bytes.size()))).bits();
}

uLong checksum_whole(const fs::path& path, uLong so_far) {
  constexpr std::size_t kPiece = std::size_t{1} << 20;
  const MappedFile file(path);
  for (std::size_t start = 0; start < file.bytes().size(); start += kPiece) {
    const std::string_view piece = file.bytes().substr(start, kPiece);
    so_far = crc32_z(so_far, reinterpret_cast<const Bytef*>(piece.data()), piece.size());
    file.release(piece);
  }
  return so_far;
}

// "ENDS" for a model, and "ENDS:WHOLE" for data. The first release stored only the ends of both.
std::string fingerprint(const fs::path& path, bool is_data) {
  std::set<fs::path> files;
  if (fs::is_directory(path)) {
    for (auto entry = fs::recursive_directory_iterator(path, fs::directory_options::skip_permission_denied);
         entry != fs::end(entry); ++entry) {
      if (entry->path().filename().string().starts_with('.')) {
        entry.disable_recursion_pending();
      } else if (entry->is_regular_file()) {
        files.insert(entry->path());
      }
    }
  } else if (fs::is_regular_file(path)) {
    files.insert(path);
  } else if (is_data && is_glob(path)) {
    for (const fs::path& file : list_data_files(path).files) files.insert(file);
  }
  std::uint64_t sum = 0;
  for (const fs::path& file : files) sum = digest(file, sum);
  if (!is_data) return fmt::format("{:016x}", sum);
  uLong whole = 0;
  for (const fs::path& file : files) whole = checksum_whole(file, whole);
  return fmt::format("{:016x}:{:08x}", sum, whole);
}

bool is_same_content(std::string_view first, std::string_view second) {
  return first.empty() == second.empty() && (first.starts_with(second) || second.starts_with(first));
}

// The default data that a stage reads from Debian's packages, which an upgrade may change.
std::vector<std::string> defaults_in_use(const DataSettings& data) {
  std::vector<std::string> names;
  const auto is_builtin = [](const WeightedFile& file) { return builtin_prose(file.path).has_value(); };
  const bool hides_needles_in_it = data.haystack.empty() && any_task(data.tasks, &Task::reads_prose);
  if (hides_needles_in_it || std::ranges::any_of(data.files, is_builtin)) names.emplace_back(kDefaultProse);
  if ((data.adjectives.empty() || data.nouns.empty()) && any_task(data.tasks, &Task::reads_words))
    names.emplace_back(kDefaultWords);
  return names;
}

// Nothing if the package is missing: that is reported when the data is opened.
std::optional<std::string> fingerprint_default(const std::string& name) {
  try {
    const KeyWords words = name == kDefaultWords ? read_key_words({}, {}) : KeyWords();
    const std::string text = name == kDefaultProse ? read_prose({}, ProsePart::training)
                                                   : join(words.adjectives, " ") + join(words.nouns, " ");
    return fmt::format("{:016x}", Random(0, text).bits());
  } catch (const InputError&) {
    return std::nullopt;
  }
}

// The files that affect the generated samples, by recipe key.
std::map<std::string, fs::path> data_files(const DataSettings& data) {
  std::map<std::string, fs::path> paths = {
      {"data.haystack", data.haystack}, {"data.words.adjectives", data.adjectives}, {"data.words.nouns", data.nouns}};
  for (std::size_t number = 0; number < data.files.size(); ++number)
    paths[number == 0 ? "data.file" : fmt::format("data.file.{}", number)] = data.files[number].path;
  if (any_task(data.tasks, &Task::reads_qa)) {
    paths["data.qa"] = data.qa.empty() ? fs::path() : data.qa.front();
    paths["data.qa.1"] = data.qa.size() < 2 ? fs::path() : data.qa.back();
  }
  return paths;
}

// `freeze` and `lora`.
Values trained_weights(Tuning tuning) {
  Values values = flatten(write_fields(tuning_fields(tuning)));
  values.erase("precision");
  return values;
}

// The stage's recipe keys that must not change on resume. Paths are left out, since a file may move. With
// `may_end_anew`, so are `steps` and `until`.
Values binding_values(const Stage& stage, bool may_end_anew) {
  const auto files = data_files(stage.data);
  Values values = flatten(whole_stage(stage));
  std::erase_if(values, [&](const auto& entry) {
    const std::string& key = entry.first;
    const bool is_end = key == "steps" || key.starts_with("until.");
    const bool is_path =
        files.contains(key) || key.starts_with("data.file") || key.starts_with("data.qa") || key == "data.validation";
    const bool only_rounds = key == "micro_batch" || key == "chunk" || key == "context_parallel";
    return key == "name" || only_rounds || is_path || (may_end_anew && is_end);
  });
  if (stage.min_length == stage.length) values.erase("min_length");
  std::vector<std::string> weights;
  for (const WeightedFile& file : stage.data.files) weights.push_back(number_node(file.weight).text);
  values["data.file (weights)"] = join(weights, ", ");
  return values;
}

class Comparison {
 public:
  Comparison(RecipeVersion before, RecipeVersion now) : before_(before), now_(now) {}

  void compare_seed_and_precision() {
    const auto values = [](const Recipe& recipe) {
      return Values{{"seed", std::to_string(recipe.seed)},
                    {"precision", std::string(name_of(recipe.tuning.precision))}};
    };
    compare("", values(before_.recipe), values(now_.recipe));
  }

  // The keys that decide which tensors a checkpoint has, and what they mean.
  void compare_models() {
    const Recipe& old = before_.recipe;
    const Recipe& recipe = now_.recipe;
    compare("", trained_weights(old.tuning), trained_weights(recipe.tuning));
    if (old.model != recipe.model) {
      compare("model.", flatten(parse_yaml(old.model_json, "model")), flatten(parse_yaml(recipe.model_json, "model")));
    }
    compare_origin("model.from", old.model_from, recipe.model_from);
    compare_origin("tokenizer", old.tokenizer, recipe.tokenizer);
  }

  // The current stage may be made longer or shorter, but not shorter than the steps already done.
  void compare_stage(Index number, std::optional<Index> steps_done) {
    const std::string prefix = fmt::format("stages.{}.", number);
    if (number >= std::ssize(now_.recipe.stages))
      return differences_.push_back(fmt::format("stages.{}: removed", number));
    const Stage& old = before_.recipe.stages[number];
    const Stage& stage = now_.recipe.stages[number];
    const Values was = binding_values(old, steps_done.has_value());
    const Values is = binding_values(stage, steps_done.has_value());
    compare(prefix, was, is);
    // The order of weighted tasks decides which samples they get, and flatten() sorts it away.
    if (was == is && old.data.tasks != stage.data.tasks) note(prefix + "data.tasks", "in one order", "in another");
    auto files = data_files(stage.data);
    for (const auto& [key, path] : data_files(old.data)) compare_file(prefix + key, path, files[key]);
    for (const std::string& name : defaults_in_use(old.data)) {
      if (before_.files.contains(name) && now_.files.contains(name) && before_.files.at(name) != now_.files.at(name))
        differences_.push_back(
            fmt::format("{}data: {} on this machine is not what the run has trained on", prefix, name));
    }
    if (steps_done && stage.steps < *steps_done) {
      differences_.push_back(fmt::format("{}steps: now {}, but {} are done", prefix, stage.steps, *steps_done));
    }
  }

  const std::vector<std::string>& differences() const { return differences_; }

 private:
  void note(const std::string& key, const std::string& was, const std::string& is) {
    differences_.push_back(
        fmt::format("{}: was {}, now {}", key, was.empty() ? "not set" : was, is.empty() ? "not set" : is));
  }

  void compare(const std::string& prefix, Values before, Values now) {
    for (const auto& entry : now) before.try_emplace(entry.first);
    for (const auto& [key, was] : before) {
      if (was != now[key]) note(prefix + key, was, now[key]);
    }
  }

  void compare_file(const std::string& key, const fs::path& was, const fs::path& is) {
    const auto content = [](const Fingerprints& files, const fs::path& path) {
      return files.contains(path) ? files.at(path) : "";
    };
    if (is_same_content(content(before_.files, was), content(now_.files, is))) return;
    if (was != is) return note(key, was, is);
    differences_.push_back(fmt::format("{}: the content of {} has changed", key, is.string()));
  }

  // The checkpoint already holds what was read from this path, so the file may have changed or been deleted. Naming a
  // different file is still an error.
  void compare_origin(const std::string& key, const fs::path& was, const fs::path& is) {
    if (was.empty() != is.empty()) return note(key, was, is);
    if (is_hub_name(was) && is_hub_name(is) && was != is) return note(key, was, is);
    if (was != is && now_.files.contains(is) && before_.files.contains(was)) compare_file(key, was, is);
  }

  RecipeVersion before_;
  RecipeVersion now_;
  std::vector<std::string> differences_;
};

}  // namespace

Fingerprints fingerprint_files(const Recipe& recipe) {
  std::set<fs::path> paths;
  std::set<std::string> defaults;
  for (const Stage& stage : recipe.stages) {
    for (const auto& entry : data_files(stage.data)) paths.insert(entry.second);
    for (const std::string& name : defaults_in_use(stage.data)) defaults.insert(name);
  }
  Fingerprints files;
  for (const fs::path& path : {recipe.model_from, recipe.tokenizer}) {
    if (fs::exists(path)) files[path] = fingerprint(path, false);
  }
  for (const fs::path& path : paths) {
    if (fs::exists(path) || is_glob(path)) files[path] = fingerprint(path, true);
  }
  for (const std::string& name : defaults) {
    if (const std::optional<std::string> content = fingerprint_default(name)) files[name] = *content;
  }
  return files;
}

void check_changes(RecipeVersion before, RecipeVersion now, Index stage, Index stage_steps) {
  Comparison comparison(before, now);
  comparison.compare_seed_and_precision();
  comparison.compare_models();
  for (Index finished = 0; finished < stage; ++finished) comparison.compare_stage(finished, {});
  if (stage_steps > 0) comparison.compare_stage(stage, stage_steps);
  require(comparison.differences().empty(),
          "cannot resume, as the recipe differs in keys that shaped the steps done so far:\n  {}\n"
          "Restore them (the run's recipe.yaml has them), add a stage with the new values, branch with --resume "
          "CHECKPOINT and another --out, or start a new run with model.from set to this one.",
          join(comparison.differences(), "\n  "));
}

std::vector<std::string> check_branch(RecipeVersion before, RecipeVersion now, Index stage, Index stage_steps) {
  Comparison fixed(before, now);
  fixed.compare_models();
  require(fixed.differences().empty(),
          "cannot branch, as the checkpoint's tensors do not fit these changes:\n  {}\n"
          "Restore them, or start a new run with model.from set to the checkpoint.",
          join(fixed.differences(), "\n  "));
  require(stage < std::ssize(now.recipe.stages) && now.recipe.stages[stage].steps >= stage_steps,
          "cannot branch: the checkpoint has done {} steps of stage {}, and the recipe has fewer. Restore them, or "
          "start a new run with model.from set to the checkpoint",
          stage_steps, stage);
  for (Index done = 0; done <= stage; ++done) {
    for (const Stage& any : now.recipe.stages)
      check_same_search(before.recipe.stages[done].attention.settings, any.attention.settings);
  }
  Comparison allowed(before, now);
  allowed.compare_seed_and_precision();
  allowed.compare_stage(stage, stage_steps);
  return allowed.differences();
}

bool has_same_stages(RecipeVersion before, RecipeVersion now) {
  Comparison comparison(before, now);
  for (Index stage = 0; stage < std::ssize(before.recipe.stages); ++stage) comparison.compare_stage(stage, 0);
  return before.recipe.stages.size() == now.recipe.stages.size() && comparison.differences().empty();
}

}  // namespace spantrain::inline config
