#include "trainer/run/log_lines.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "checkpoints/json_object.h"
#include "core/files.h"
#include "core/text.h"
#include "trainer/run/set_aside.h"

namespace spantrain::inline run {
namespace {

struct ParsedLog {
  std::vector<LogLine> lines;
  bool is_damaged = false;
};

std::optional<Index> step_in(std::string_view object) {
  const nlohmann::json fields = nlohmann::json::parse(object, nullptr, false);
  return fields.contains("step") && object.ends_with('}') ? as_count(fields["step"]) : std::nullopt;
}

// Without a byte-order mark, and with LF at the ends of lines.
std::string plain_text(const std::string& bytes) {
  try {
    return decode_text(bytes, "");
  } catch (const InputError&) {
    return bytes;  // its whole lines can still be read
  }
}

ParsedLog parse_log(const std::string& bytes) {
  const std::string text = plain_text(bytes);
  const std::vector<std::string_view> lines = split(text, "\n");
  ParsedLog log;
  for (auto line = lines.begin(); line != lines.end(); ++line) {
    std::string object(trim(*line));
    // jq spreads an object over many lines, of which only the first and the last are not indented.
    if (object == "{") {
      while (line + 1 != lines.end() && (line[1].starts_with(' ') || line[1].starts_with('\t')))
        object += trim(*++line);
      if (line + 1 != lines.end() && trim(line[1]) == "}") object += trim(*++line);
    }
    if (const std::optional<Index> step = step_in(object)) {
      log.lines.push_back({*step, std::move(object)});
    } else if (!object.empty() && (line + 1 != lines.end() || !object.starts_with('{'))) {
      log.is_damaged = true;
    }
  }
  return log;
}

}  // namespace

Index last_logged_step(const std::filesystem::path& log) {
  Index last = -1;
  if (!std::filesystem::exists(log)) return last;
  for (const LogLine& line : parse_log(read_bytes(log)).lines) last = std::max(last, line.step);
  return last;
}

std::vector<LogLine> keep_log_lines(const std::filesystem::path& log, Index last_step) {
  if (!std::filesystem::exists(log)) return {};
  const std::string bytes = read_bytes(log);
  ParsedLog parsed = parse_log(bytes);
  if (parsed.is_damaged)
    copy_aside(log, fmt::format("warning: {} has lines that cannot be read, so a copy", log.string()), "damaged");
  std::erase_if(parsed.lines, [last_step](const LogLine& line) { return line.step > last_step; });
  std::string kept;
  for (const LogLine& line : parsed.lines) kept.append(line.text).push_back('\n');
  if (kept != bytes) write_file(log, kept);
  return std::move(parsed.lines);
}

}  // namespace spantrain::inline run
