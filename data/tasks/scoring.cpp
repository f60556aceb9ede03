#include "data/tasks/scoring.h"

#include <algorithm>
#include <functional>
#include <utility>

#include "core/text.h"
#include "data/unicode.h"

namespace spantrain::inline data {

double ruler_score(std::string_view prediction, std::span<const std::string> outputs) {
  const std::string said = unicode_lower(prediction);
  const auto is_said = [&](const std::string& output) { return said.find(unicode_lower(output)) != std::string::npos; };
  return static_cast<double>(std::ranges::count_if(outputs, is_said)) / static_cast<double>(outputs.size());
}

bool exact_match(std::string_view prediction, std::span<const std::string> outputs) {
  std::vector<std::string> wanted;
  for (const std::string& output : outputs) wanted.push_back(unicode_lower(output));
  // The longest first, since one output may hold another.
  std::ranges::sort(wanted, std::greater<>(), [](const std::string& output) { return output.size(); });
  std::string rest = unicode_lower(prediction);
  for (const std::string& output : wanted) {
    const std::size_t at = rest.find(output);
    if (at == std::string::npos) return false;
    rest.replace(at, output.size(), " ");
  }
  return replace_all(rest, " and ", " ").find_first_not_of(" \t\r\n.,:;!*\"'`") == std::string::npos;
}

AnswerScore score_all_outputs(std::string_view prediction, std::span<const std::string> outputs) {
  return {ruler_score(prediction, outputs), exact_match(prediction, outputs), {outputs.begin(), outputs.end()}};
}

AnswerScore score_outputs_in_order(std::string_view prediction, std::span<const std::string> outputs) {
  AnswerScore result = score_all_outputs(prediction, outputs);
  const std::string said = unicode_lower(prediction);
  std::size_t from = 0;
  for (std::size_t number = 0; number < outputs.size() && result.exact; ++number) {
    const std::string wanted = unicode_lower(outputs[number]);
    const std::size_t at = said.find(wanted, from);
    result.exact = at != std::string::npos;
    from = at + wanted.size();
  }
  return result;
}

AnswerScore score_any_output(std::string_view prediction, std::span<const std::string> outputs) {
  std::vector<AnswerScore> results;
  for (const std::string& output : outputs) results.push_back(score_all_outputs(prediction, {&output, 1}));
  return *std::ranges::max_element(results, {}, [](const AnswerScore& one) { return std::pair(one.score, one.exact); });
}

}  // namespace spantrain::inline data
