#include "data/jinja/lexer.h"

#include <algorithm>
#include <charconv>

#include "core/text.h"
#include "core/utf8.h"
#include "data/jinja/strings.h"
#include "data/unicode.h"

namespace spantrain::jinja {
namespace {

constexpr bool is_digit(char letter) { return letter >= '0' && letter <= '9'; }

constexpr bool is_in_name(char letter) {
  return is_digit(letter) || letter == '_' || (letter >= 'a' && letter <= 'z') || (letter >= 'A' && letter <= 'Z');
}

class Lexer {
 public:
  explicit Lexer(std::string_view source) : rest_(source) {}

  std::vector<Lexeme> run() {
    while (!rest_.empty()) {
      read_text();
      if (!rest_.empty()) read_tag();
    }
    add(Kind::end, "");
    return std::move(lexemes_);
  }

 private:
  using Kind = Lexeme::Kind;

  [[noreturn]] void fail(std::string_view cause) const { throw InputError("line {}: {}", line_, cause); }
  char peek(std::size_t ahead = 0) const { return ahead < rest_.size() ? rest_[ahead] : '\0'; }
  void add(Kind kind, std::string_view text) { lexemes_.push_back({kind, std::string(text), line_}); }

  std::string_view take(std::size_t size) {
    const std::string_view taken = rest_.substr(0, size);
    rest_.remove_prefix(taken.size());
    line_ += std::ranges::count(taken, '\n');
    if (!taken.empty()) starts_line_ = taken.back() == '\n';
    return taken;
  }

  void skip_spaces() { take(rest_.size() - strip(rest_, Side::left).size()); }

  // Up to the next tag, less the white space that the tag removes.
  void read_text() {
    std::size_t size = rest_.find('{');
    while (size != std::string_view::npos && peek(size + 1) != '{' && peek(size + 1) != '%' && peek(size + 1) != '#')
      size = rest_.find('{', size + 1);
    const bool started_line = starts_line_;
    std::string_view text = take(size);
    if (peek(2) == '-') {
      text = strip(text, Side::right);
    } else if (!rest_.empty() && peek(1) != '{' && peek(2) != '+') {
      const std::size_t last_line = text.rfind('\n') + 1;
      if ((last_line > 0 || started_line) && strip(text.substr(last_line)).empty()) text = text.substr(0, last_line);
    }
    if (!text.empty()) add(Kind::text, text);
  }

  void read_tag() {
    const char kind = take(2)[1];
    if (peek() == '-' || peek() == '+') take(1);
    if (kind == '#') return skip_comment();
    add(kind == '{' ? Kind::print_start : Kind::block_start, "");
    Index brackets = 0;
    for (skip_spaces(); brackets > 0 || !take_end(kind == '{' ? "}}" : "%}"); skip_spaces()) {
      if (rest_.empty()) fail("a tag is not closed");
      if (peek() == '{') ++brackets;
      if (peek() == '}') --brackets;
      read_word();
    }
    add(Kind::tag_end, "");
  }

  void skip_comment() {
    const std::size_t end = rest_.find("#}");
    if (end == std::string_view::npos) fail("a comment is not closed");
    take(end > 0 && (peek(end - 1) == '-' || peek(end - 1) == '+') ? end - 1 : end);
    take_end("#}");
  }

  bool take_end(std::string_view end) {
    const char sign = peek() == '-' || peek() == '+' ? peek() : '\0';
    const std::size_t start = sign == '\0' ? 0 : 1;
    if (!rest_.substr(start).starts_with(end)) return false;
    take(start + end.size());
    if (sign == '-') skip_spaces();
    if (sign == '\0' && end != "}}" && peek() == '\n') take(1);
    return true;
  }

  void read_word() {
    if (peek() == '\'' || peek() == '"') return read_string();
    if (is_digit(peek())) return read_number();
    if (is_in_name(peek())) return add(Kind::name, take(std::ranges::find_if_not(rest_, is_in_name) - rest_.begin()));
    for (const std::string_view pair : {"==", "!=", "<=", ">=", "//", "**"}) {
      if (rest_.starts_with(pair)) return add(Kind::symbol, take(2));
    }
    if (std::string_view("+-*/%~<>=()[]{},.:|").find(peek()) == std::string_view::npos)
      fail(fmt::format("unexpected character '{}'", first_character(rest_)));
    add(Kind::symbol, take(1));
  }

  void read_number() {
    const auto after_digits = [this](std::size_t at) {
      while (is_digit(peek(at)) || peek(at) == '_') ++at;
      return at;
    };
    std::size_t size = after_digits(0);
    const bool is_subscript = lexemes_.back().kind == Kind::symbol && lexemes_.back().text == ".";  // as in a.0.1
    if (!is_subscript && peek(size) == '.' && is_digit(peek(size + 1))) size = after_digits(size + 1);
    const std::size_t exponent = size + (peek(size + 1) == '-' || peek(size + 1) == '+' ? 2 : 1);
    if ((peek(size) == 'e' || peek(size) == 'E') && is_digit(peek(exponent))) size = after_digits(exponent);
    add(Kind::number, replace_all(take(size), "_", ""));
  }

  void read_string() {
    const char quote = take(1)[0];
    std::string text;
    while (peek() != quote) {
      if (rest_.empty()) fail("a string is not closed");
      const char letter = take(1)[0];
      text += letter == '\\' ? read_escape() : std::string(1, letter);
    }
    take(1);
    add(Kind::string, text);
  }

  // What follows a backslash. As in Python, one that starts no escape stays.
  std::string read_escape() {
    constexpr std::string_view kLetters = "ntrabfv\\'\"";
    constexpr std::string_view kMeanings = "\n\t\r\a\b\f\v\\'\"";
    const char letter = peek();
    if (letter >= '0' && letter <= '7')
      return character_of(take(std::min<std::size_t>(rest_.substr(0, 3).find_first_not_of("01234567"), 3)), 8);
    const std::size_t known = kLetters.find(letter);
    const std::size_t digits = letter == 'x' ? 2 : letter == 'u' ? 4 : letter == 'U' ? 8 : 0;
    if (known == std::string_view::npos && digits == 0 && letter != '\n') return "\\";
    take(1);
    if (digits > 0) return character_of(take(digits), 16);
    return letter == '\n' ? "" : std::string(kMeanings.substr(known, 1));
  }

  std::string character_of(std::string_view digits, int base) const {
    std::uint32_t code = 0;
    const auto [end, error] = std::from_chars(digits.data(), digits.data() + digits.size(), code, base);
    const bool is_character = code < 0xD800 || (code >= 0xE000 && code <= 0x10FFFF);
    if (error != std::errc() || end != digits.data() + digits.size() || !is_character) fail("an escape is not valid");
    std::string text;
    append_utf8(text, code);
    return text;
  }

  std::string_view rest_;
  Index line_ = 1;
  bool starts_line_ = true;
  std::vector<Lexeme> lexemes_;
};

}  // namespace

std::vector<Lexeme> lex(std::string_view source) {
  require(valid_utf8_prefix(source) == source.size(), "the template is not valid UTF-8");
  std::string unified = replace_all(replace_all(source, "\r\n", "\n"), "\r", "\n");
  if (unified.ends_with('\n')) unified.pop_back();
  return Lexer(unified).run();
}

}  // namespace spantrain::jinja
