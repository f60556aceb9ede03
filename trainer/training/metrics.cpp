#include "trainer/training/metrics.h"

#include <unistd.h>

#include <cerrno>
#include <charconv>
#include <cstring>

#include "core/files.h"
#include "core/text.h"
#include "trainer/recipe/node.h"

namespace spantrain {
namespace {

constexpr std::string_view kLineStart = R"({"step": )";

std::string lines_up_to(std::string_view text, Index last_step) {
  std::string kept;
  for (const std::string_view line : split(text, "\n")) {
    if (!line.starts_with(kLineStart) || !line.ends_with('}')) continue;
    Index step = 0;
    std::from_chars(line.data() + kLineStart.size(), line.data() + line.size(), step);
    if (step <= last_step) kept.append(line).push_back('\n');
  }
  return kept;
}

}  // namespace

MetricsLog::MetricsLog(std::filesystem::path path, Index last_step)
    : path_(std::move(path)), file_(nullptr, std::fclose) {
  if (std::filesystem::exists(path_)) write_file(path_, lines_up_to(read_bytes(path_), last_step));
  file_.reset(std::fopen(path_.c_str(), "ae"));
  check(file_ != nullptr);
}

void MetricsLog::append(const Recipe& recipe, const Cursor& cursor, const StepReport& report) {
  const StepScore& score = report.score;
  const std::string& name = recipe.stages[cursor.stage].name;
  std::string line = fmt::format(R"({}{}, "stage": {})", kLineStart, cursor.step, cursor.stage);
  if (!name.empty()) line += R"(, "stage_name": )" + json_text(Node::string(name));
  line += fmt::format(R"(, "length": {}, "loss": {}, "accuracy": {:.6g})", report.length, score.loss, score.accuracy);
  if (report.router_loss) line += fmt::format(R"(, "router_loss": {})", *report.router_loss);
  if (score.searches > 0) line += fmt::format(R"(, "hit_rate": {:.6g})", score.hit_rate());
  line += fmt::format(R"(, "lr": {}, "grad_norm": {}, "tokens": {}, "tokens_per_s": {:.1f}}})", report.lr,
                      report.gradient_norm, report.tokens, static_cast<double>(report.tokens) / report.seconds);
  line += '\n';
  check(std::fputs(line.c_str(), file_.get()) >= 0 && std::fflush(file_.get()) == 0);
}

void MetricsLog::sync() { check(fsync(fileno(file_.get())) == 0 || errno == EINVAL); }

void MetricsLog::check(bool succeeded) const {
  if (!succeeded) throw Error("cannot write {}: {}", path_.string(), std::strerror(errno));
}

}  // namespace spantrain
