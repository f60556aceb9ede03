#include "trainer/eval/evaluation.h"

#include <algorithm>
#include <bit>
#include <cmath>
#include <deque>
#include <nlohmann/json.hpp>
#include <set>

#include "checkpoints/json_object.h"
#include "core/files.h"
#include "core/text.h"
#include "data/needle_task.h"
#include "data/ruler_labels.h"
#include "distributed/ranks.h"
#include "inference/batched_generation.h"
#include "kernels/linear/linear.h"
#include "trainer/eval/eval_progress.h"

namespace spantrain::inline eval {
namespace {

namespace fs = std::filesystem;

constexpr Index kMostSamples = 1'000'000;

// Rows fall a little short of the length that they were made for: round up to 2^n or 1.5 * 2^n.
Index nominal_length(Index tokens) {
  const auto power = static_cast<Index>(std::bit_ceil(static_cast<std::uint64_t>(tokens)));
  return tokens <= power / 4 * 3 ? power / 4 * 3 : power;
}

double depth_at(Index place, Index depths) {
  return depths == 1 ? 50 : static_cast<double>(100 * place) / static_cast<double>(depths - 1);
}

// Where the earliest answer lies in the input, to the nearest 10%; 0 if none is there.
double depth_of(const RulerSample& row) {
  std::size_t earliest = std::string::npos;
  for (const std::string& output : row.outputs) earliest = std::min(earliest, row.input.find(output));
  if (earliest >= row.input.size() || (row.task != nullptr && !row.task->has_evidence)) return 0;
  return 10 * std::round(10 * static_cast<double>(earliest) / static_cast<double>(row.input.size()));
}

CellKey cell_of(const RulerSample& row, const Tokenizer& tokenizer) {
  const nlohmann::json fields = nlohmann::json::parse(row.json);
  const nlohmann::json task = fields.value("task", nlohmann::json());
  Index length = as_count(fields.value("length", nlohmann::json())).value_or(0);
  if (length == 0) length = tokenizer.count(row.input) + tokenizer.count(row.answer_prefix) + row.answer_tokens();
  // lm-eval's rows say what they were made for. A row of a task with whole documents may fall far short of that.
  const Index made_for =
      as_count(fields.value("max_length", nlohmann::json())).value_or(length_in_path(row.file).value_or(0));
  const bool belongs = length <= made_for && (4 * length > made_for || fields.contains("max_length"));
  return {task.is_string() ? task.get<std::string>() : task_in_path(row.file).value_or(fs::path(row.file).stem()),
          belongs ? made_for : nominal_length(length), depth_of(row)};
}

// Serializes an answer, to send it to other ranks.
std::string packed_answer(const Evaluation::Answer& answer) {
  nlohmann::json fields = nlohmann::json::array({answer.text, answer.score, answer.exact});
  if (const auto& miss = answer.miss) fields.insert(fields.end(), {miss->kind, miss->output, miss->token});
  return fields.dump();
}

Evaluation::Answer unpacked_answer(const std::string& bytes) {
  const nlohmann::json fields = nlohmann::json::parse(bytes);
  Evaluation::Answer answer{fields[0].get<std::string>(), fields[1].get<double>(), fields[2].get<bool>(), {}};
  if (fields.size() > 3)
    answer.miss = {fields[3].get<MissKind>(), fields[4].get<std::string>(), fields[5].get<Index>()};
  return answer;
}

// A sample while it is being answered. It does not keep the prompt's text, which may be very long.
struct OpenSample {
  OpenSample(RulerSample whole, const PromptTemplate& prompt_template, const Tokenizer& tokenizer)
      : sample(std::move(whole)), prompt(tokenizer.encode(sample.prompt(prompt_template))) {
    for (std::string* text : {&sample.input, &sample.json}) std::string().swap(*text);
  }

  Evaluation::Answer judge(const std::vector<Index>& tokens, const Tokenizer& tokenizer, AnswerOrder order) const {
    const std::string text = tokenizer.decode(tokens);
    const AnswerScore result = sample.score(text);
    Evaluation::Answer answer{text, result.score, result.exact, {}};
    if (answer.score < 1) answer.miss = diagnose_miss(tokenizer, prompt, tokens, choices, result.expected, order);
    return answer;
  }

  RulerSample sample;
  std::vector<Index> prompt;
  std::vector<Choice> choices;
};

}  // namespace

Evaluation::Evaluation(const EvalGrid& grid, const Tokenizer& tokenizer)
    : tokenizer_(tokenizer),
      template_(grid.data.prompt_template, tokenizer),
      order_(grid.data.answer_order),
      wordings_{grid.wording} {
  const std::set<std::string> tasks(grid.tasks.begin(), grid.tasks.end());
  const std::set<Index> lengths(grid.lengths.begin(), grid.lengths.end());
  Index count = 0;
  for (const Index length : lengths)
    count += checked_product(checked_product(std::ssize(tasks), grid.depths), grid.samples.at(length));
  require(count > 0 && count <= kMostSamples, "tasks x lengths x depths x samples is {}, and must be from 1 to {}",
          count, kMostSamples);

  DataSettings data = grid.data;
  data.files.clear();
  data.tasks.clear();
  for (const std::string& task : tasks) data.tasks.push_back({task});
  const auto generator =
      std::make_shared<const RulerGenerator>(data, grid.prose, tokenizer, grid.seed, grid.wording, grid.trained_qa);
  for (const std::string& warning : generator->warnings()) tell(warning);
  for (const std::string& task : tasks) {
    for (const Index length : lengths) {
      generator->check_length(task, length);
      for (Index place = 0; place < grid.depths; ++place) {
        const Index samples = grid.samples.at(length);
        const bool has_depth = task_named(task).has_evidence;
        const CellKey cell{task, length, has_depth ? depth_at(place, grid.depths) : 0};
        std::optional<double> depth;
        Index first = place * samples;  // without a depth, the places only add samples
        if (has_depth) {
          depth = cell.depth / 100;
          first = 0;
        }
        for (Index number = first; number < first + samples; ++number)
          cases_.push_back({cell, [=] { return generator->sample(task, length, number, depth); }, true, length});
      }
    }
  }
}

Evaluation::Evaluation(const fs::path& file, const PromptTemplate& prompt_template, const Tokenizer& tokenizer,
                       std::optional<Index> samples, AnswerOrder order)
    : tokenizer_(tokenizer), template_(prompt_template), order_(order) {
  require(samples.value_or(1) > 0, "a cell needs at least one sample");
  std::map<CellKey, Index> seen;
  for_each_ruler_row(file, [&](const RulerSample& row, RulerRowReader read_again) {
    const CellKey cell = cell_of(row, tokenizer);
    if (samples && ++seen[cell] > *samples) return;
    const Index bytes = std::ssize(row.input) + std::ssize(row.answer_prefix);
    cases_.push_back({cell, std::move(read_again), false, std::min(cell.length, bytes + row.answer_tokens())});
    wordings_.emplace(row.wording.empty() ? kRulerWording : row.wording);
  });
}

Index Evaluation::longest() const { return std::ranges::max_element(cases_, {}, &Case::most_tokens)->most_tokens; }

std::map<std::pair<std::string, Index>, Evaluation> Evaluation::split() const {
  Evaluation none = *this;
  none.cases_.clear();
  std::map<std::pair<std::string, Index>, Evaluation> parts;
  for (const Case& item : cases_)
    parts.try_emplace({item.cell.task, item.cell.length}, none).first->second.cases_.push_back(item);
  return parts;
}

std::uint64_t Evaluation::digest() const {
  std::uint64_t sum = 0;
  for (const Case& item : cases_) {
    const RulerSample sample = item.sample();
    sum = Random(sum, sample.prompt(template_) + sample.json).bits();
  }
  return sum;
}

// None if it was stopped.
std::vector<Evaluation::Answer> Evaluation::answer_batch(const Model& model, GenerationOptions options,
                                                         std::span<const Index> numbers) const {
  std::deque<OpenSample> samples;
  std::vector<GenerationRequest> requests;
  for (const Index number : numbers) {
    OpenSample& open = samples.emplace_back(cases_[number].sample(), template_, tokenizer_);
    options.max_new_tokens = open.sample.answer_tokens();
    options.choices = &open.choices;
    requests.push_back({open.prompt, options});
  }
  const auto continuations = generate_batch(model, requests);
  std::vector<Answer> answers;
  for (std::size_t i = 0; continuations && i < samples.size(); ++i)
    answers.push_back(samples[i].judge((*continuations)[i], tokenizer_, order_));
  return answers;
}

// Collective. The number of cases from `first` on that the ranks answer in one round. A batch's states may take a
// sixteenth of a rank's memory, which is less than a memory plan leaves free.
Index Evaluation::round_size(const Model& model, Index first) const {
  const auto next =
      std::span(cases_).subspan(first).first(std::min(kernels::kFewRows * world().size, std::ssize(cases_) - first));
  const Index longest = std::ranges::max_element(next, {}, &Case::most_tokens)->most_tokens;
  const Index memory = memory_capacity(model.device()) / (model.device() == Device::cpu ? world().local_size : 1);
  return std::min(min_over_ranks(decoding_batch_size(model, longest, memory / 16)) * world().size, std::ssize(next));
}

// The answers to the next cases from `first` on, a batch by each rank. None if any rank was stopped.
std::vector<Evaluation::Answer> Evaluation::answer_round(const Model& model, const GenerationOptions& options,
                                                         Index first) const {
  const Index count = round_size(model, first);
  std::vector<Index> numbers;
  for (Index i = world().rank; i < count; i += world().size) numbers.push_back(first + i);
  const std::vector<Answer> own = answer_batch(model, options, numbers);
  model.join();
  if (on_any_rank(own.size() != numbers.size())) return {};

  std::vector<Answer> answers;
  for (std::size_t turn = 0; std::ssize(answers) < count; ++turn) {
    for (const std::string& bytes : gather_from_ranks(turn < own.size() ? packed_answer(own[turn]) : "")) {
      if (!bytes.empty()) answers.push_back(unpacked_answer(bytes));
    }
  }
  return answers;
}

// The sample is generated again here, which is cheaper than keeping every long prompt in memory.
std::string Evaluation::prediction_line(Index number, const Answer& answer) const {
  using Row = nlohmann::ordered_json;
  const Case& item = cases_[number];
  RulerSample sample = item.sample();
  Row row = Row::parse(sample.json);
  if (!row["task"].is_string()) row["task"] = item.cell.task;
  if (item.is_generated) row["depth"] = item.cell.depth;
  // RULER's scorer needs these two.
  if (!row.contains("index")) row["index"] = number;
  if (Row& others = row["others"]; !others.is_object())
    others = others.is_null() ? Row::object() : Row{{"value", others}};
  const std::optional<Miss>& miss = answer.miss;
  row["miss"] = miss ? Row(name_of(miss->kind)) : Row();
  row["miss_at"] = miss ? Row{{"output", miss->output}, {"token", miss->token}} : Row();
  sample.json = row.dump(-1, ' ', false, Row::error_handler_t::replace);
  return sample.json_with_prediction(answer.text) + "\n";
}

std::optional<std::vector<Evaluation::Answer>> Evaluation::answer(const Model& model, bool skip_unread_rows,
                                                                  const std::function<bool()>& should_stop) const {
  GenerationOptions options;
  options.skip_unread_rows = skip_unread_rows;
  options.should_stop = should_stop;
  options.end_of_turn = template_.end_of_turn();

  EvalProgress progress(std::ssize(cases_), "score", 1);
  std::vector<Answer> answers;
  while (answers.size() < cases_.size()) {
    const std::vector<Answer> fresh = answer_round(model, options, std::ssize(answers));
    if (fresh.empty()) return std::nullopt;
    for (const Answer& one : fresh) progress.add(100 * answers.emplace_back(one).score);
  }
  return answers;
}

std::string Evaluation::wording() const {
  const std::string names = join(std::vector(wordings_.begin(), wordings_.end()), ", ");
  return names == kRulerWording ? "" : names;
}

std::map<CellKey, ScoreStats> Evaluation::cell_stats(std::span<const Answer> answers) const {
  std::map<CellKey, ScoreStats> cells;
  for (std::size_t number = 0; number < answers.size(); ++number) {
    const Answer& one = answers[number];
    const std::optional<MissKind> miss = one.miss ? std::optional(one.miss->kind) : std::nullopt;
    cells[cases_[number].cell].add(ScoreStats::of_sample(one.score, one.exact, miss));
  }
  return cells;
}

void Evaluation::write_predictions(const fs::path& file, std::span<const Answer> answers) const {
  AtomicFile lines(file);
  for (Index number = 0; number < std::ssize(answers); ++number) lines.write(prediction_line(number, answers[number]));
  lines.commit();
}

}  // namespace spantrain::inline eval
