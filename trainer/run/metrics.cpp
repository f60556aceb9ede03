#include "trainer/run/metrics.h"

#include <fmt/format.h>

#include <cmath>

#include <nlohmann/json.hpp>
#include "config/node.h"
#include "core/text.h"

namespace spantrain::inline run {
namespace {

constexpr std::string_view kLineStart = R"({"step": )";
constexpr std::string_view kLineEnd = "}\n";
constexpr std::string_view kValidation = R"(, "validation_loss": )";

// GrowingFile needs one that exists.
const std::filesystem::path& made_if_missing(const std::filesystem::path& path) {
  if (!std::filesystem::exists(path)) write_file(path, "");
  return path;
}

// JSON has no NaN or infinity.
std::string number_or_null(double value) { return std::isfinite(value) ? fmt::format("{}", value) : "null"; }

std::string json_lists(const ExpertLoads& loads) {
  std::vector<std::string> layers;
  for (const std::vector<Index>& layer : loads) layers.push_back(fmt::format("[{}]", fmt::join(layer, ",")));
  return fmt::format("[{}]", join(layers, ", "));
}

}  // namespace

MetricsLog::MetricsLog(const std::filesystem::path& path, Index last_step)
    : MetricsLog(path, last_step, keep_log_lines(path, last_step)) {}

MetricsLog::MetricsLog(const std::filesystem::path& path, Index last_step, const std::vector<LogLine>& lines)
    : file_(made_if_missing(path)),
      lacks_validation_(!lines.empty() && lines.back().step == last_step &&
                        !nlohmann::json::parse(lines.back().text).contains("validation_loss")) {}

std::string MetricsLog::append(const Recipe& recipe, const Cursor& cursor, const StepReport& report, Index peak_bytes) {
  const StepScore& score = report.score;
  const std::string& name = recipe.stages[cursor.stage].name;
  std::string line = fmt::format(R"({}{}, "stage": {})", kLineStart, cursor.step, cursor.stage);
  if (!name.empty()) line += R"(, "stage_name": )" + json_text(Node::string(name));
  line += fmt::format(R"(, "length": {}, "loss": {})", report.length, number_or_null(score.loss));
  line += R"(, "accuracy": )" + (std::isfinite(score.accuracy) ? fmt::format("{:.6g}", score.accuracy) : "null");
  if (report.router_loss) line += R"(, "router_loss": )" + number_or_null(*report.router_loss);
  if (score.searches > 0) line += fmt::format(R"(, "hit_rate": {:.6g})", score.hit_rate());
  if (report.balance_loss) line += R"(, "balance_loss": )" + number_or_null(*report.balance_loss);
  line += fmt::format(R"(, "lr": {}, "grad_norm": {}, "tokens": {}, "tokens_per_s": {:.1f})", number_or_null(report.lr),
                      number_or_null(report.gradient_norm), report.tokens,
                      static_cast<double>(report.tokens) / report.seconds);
  line += fmt::format(R"(, "peak_bytes": {})", peak_bytes);
  if (!report.expert_loads.empty()) line += R"(, "expert_load": )" + json_lists(report.expert_loads);
  if (report.non_finite) line += R"(, "skipped": true, "non_finite": )" + json_text(Node::string(*report.non_finite));
  file_.append(line.append(kLineEnd));
  lacks_validation_ = true;
  return line;
}

void MetricsLog::add_validation(double loss) {
  file_.append(fmt::format("{}{}{}", kValidation, number_or_null(loss), kLineEnd), kLineEnd);
  lacks_validation_ = false;
}

}  // namespace spantrain::inline run
