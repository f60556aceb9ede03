#include "trainer/report/markup.h"

#include <fmt/format.h>

#include "core/text.h"
#include "core/utf8.h"

namespace spantrain::inline report {

std::string escape_markup(std::string_view text) {
  constexpr std::string_view kReplacement = "\uFFFD";
  Utf8Stream stream;
  std::string valid = stream.push(text);
  valid += stream.finish();
  for (const char* const noncharacter : {"\xEF\xBF\xBE", "\xEF\xBF\xBF"})
    valid = replace_all(valid, noncharacter, kReplacement);

  std::string escaped;
  for (const char letter : valid) {
    if (std::string_view("&<>\"'").find(letter) != std::string_view::npos) {
      escaped += fmt::format("&#{};", static_cast<int>(letter));
    } else if (static_cast<unsigned char>(letter) < ' ' && letter != '\t' && letter != '\n' && letter != '\r') {
      escaped += kReplacement;
    } else {
      escaped += letter;
    }
  }
  return escaped;
}

std::string section(std::string_view title, std::string_view note, std::string_view figure) {
  return fmt::format("<section><h2>{}</h2><p>{}</p><figure>{}</figure></section>\n", title, note, figure);
}

}  // namespace spantrain::inline report
