// RULER's variable tracking: a value is passed along a chain of five variables, between lines of noise. A solved
// example comes first.
#include <algorithm>

#include "core/text.h"
#include "data/needle_task.h"
#include "data/tasks/random_text.h"
#include "data/tasks/text_writer.h"

namespace spantrain::inline data {
namespace {

constexpr std::string_view kVtInstruction =
    "Memorize and track the chain(s) of variable assignment hidden in the following text.";
constexpr Index kChainVariables = 5;
constexpr Index kVtExampleTokens = 500;

struct VariableChain {
  std::vector<std::string> names;
  Index value = 0;
  std::vector<double> depths;  // of the assignments, rising
};

// A given depth is that of any one assignment, so that over all depths they are spread as without one.
VariableChain draw_chain(Random& random, Index letters, std::optional<double> depth) {
  VariableChain chain{draw_made_up_words(random, kChainVariables, letters, 'A'), 10'000 + random.below(89'999), {}};
  for (Index link = 0; link < kChainVariables; ++link) chain.depths.push_back(random.uniform());
  if (depth) chain.depths.front() = *depth;
  std::ranges::sort(chain.depths);
  return chain;
}

// Appends to the draft's prompt. Each assignment stands before a noise line of its own, and `spare` lines are added.
void write_chain(const VariableChain& chain, Index spare, Draft& draft) {
  std::string& text = draft.prompt;
  text.append(kVtInstruction).append("\n\n");
  draft.evidence.clear();
  Index link = 0;
  const auto line_of = [&](Index number) {
    return number + std::min(static_cast<Index>(chain.depths[number] * static_cast<double>(spare + 1)), spare);
  };
  for (Index line = 0; line < kChainVariables + spare; ++line) {
    if (link < kChainVariables && line == line_of(link)) {
      const Index begin = std::ssize(text.append("VAR"));
      draft.evidence.push_back({begin, std::ssize(text.append(" " + chain.names[link]))});
      text += link == 0 ? fmt::format(" = {}\n", chain.value) : fmt::format(" = VAR {} \n", chain.names[link - 1]);
      ++link;
    }
    text.append(kNoiseLine).append("\n");
  }
  text += fmt::format("Question: Find all variables that are assigned the value {} in the text above.", chain.value);
  draft.answer_prefix = fmt::format(
      " Answer: According to the chain(s) of variable assignment in the text above, {} variables are assigned the "
      "value {}, they are: ",
      kChainVariables, chain.value);
  draft.values = chain.names;
  draft.separators.assign(kChainVariables, " ");
}

std::string solved_chain(const VariableChain& chain, Index spare) {
  Draft draft;
  write_chain(chain, spare, draft);
  return draft.prompt + draft.answer_prefix + answer_text(draft.values, draft.separators);
}

std::string shortest_solved_chain() {
  Random random(0, "shortest chain");
  return solved_chain(draw_chain(random, 3, {}), 0);
}

std::unique_ptr<QuestionWriter> open_vt(const Task& task, const TaskSetup& setup) {
  const Index line_tokens = setup.ingredients.tokenizer().count(fmt::format("{}\n", kNoiseLine));
  const Index least_example = setup.ingredients.tokenizer().count(shortest_solved_chain());
  return text_writer(task, setup, [=](Random& random, const DraftRequest& request) {
    const VariableChain example = draw_chain(random, 3, {});
    VariableChain chain = draw_chain(random, 5, request.depth);
    while (chain.value == example.value) chain = draw_chain(random, 5, request.depth);
    // Below RULER's lengths, the example shrinks.
    const Index example_tokens = std::max(std::min(kVtExampleTokens, request.length / 4), least_example);
    Draft draft;
    draft.prompt = solved_chain(example, (example_tokens - least_example) / line_tokens) + "\n\n";
    write_chain(chain, request.filler / line_tokens, draft);
    return draft;
  });
}

}  // namespace

std::vector<Task> vt_tasks() {
  return {{.name = "vt",
           .open = open_vt,
           .answer_tokens = 30,
           .recognises = has_instruction(kVtInstruction),
           .fixed_text = shortest_solved_chain()}};
}

}  // namespace spantrain::inline data
