#include "data/jinja/expression_parser.h"

#include <algorithm>
#include <array>
#include <charconv>

namespace spantrain::jinja {
namespace {

constexpr int kMostOpenBrackets = 64;
constexpr int kDeepestExpression = 200;
// From the loosest to the tightest.
constexpr std::array<std::array<std::string_view, 4>, 4> kArithmetic = {
    {{"+", "-"}, {"~"}, {"*", "/", "//", "%"}, {"**"}}};

Expression constant(Value value) { return {.value = std::move(value)}; }

Expression node_of(Expression::Kind kind, std::string name, std::vector<Expression> operands) {
  Expression made{kind, std::move(name), std::move(operands)};
  for (const Expression& operand : made.operands) made.depth = std::max(made.depth, operand.depth + 1);
  require(made.depth <= kDeepestExpression, "the template is nested too deeply");
  return made;
}

template <class... Operands>
Expression node(Expression::Kind kind, std::string name, Operands... operands) {
  std::vector<Expression> all;
  (all.push_back(std::move(operands)), ...);
  return node_of(kind, std::move(name), std::move(all));
}

}  // namespace

const Lexeme& ExpressionParser::peek(std::size_t ahead) const {
  return lexemes_[std::min(at_ + ahead, lexemes_.size() - 1)];
}

const Lexeme& ExpressionParser::next() {
  const Lexeme& lexeme = peek();
  ++at_;
  return lexeme;
}

bool ExpressionParser::is_at(std::string_view word, std::size_t ahead) const {
  const Lexeme& lexeme = peek(ahead);
  return (lexeme.kind == Lexeme::Kind::name || lexeme.kind == Lexeme::Kind::symbol) && lexeme.text == word;
}

bool ExpressionParser::accept(std::string_view word) {
  if (!is_at(word)) return false;
  next();
  return true;
}

void ExpressionParser::expect(std::string_view word) {
  if (!accept(word)) fail_expecting(fmt::format("'{}'", word));
}

std::string ExpressionParser::read_name() {
  if (peek().kind != Lexeme::Kind::name) fail_expecting("a name");
  return next().text;
}

void ExpressionParser::fail_expecting(std::string_view what) const {
  if (peek().kind == Lexeme::Kind::end) throw InputError("expected {}, but the template ends", what);
  if (peek().kind == Lexeme::Kind::tag_end) throw InputError("expected {}, but the tag ends", what);
  throw InputError("expected {}, but found '{:.40}'", what, peek().text);
}

Expression ExpressionParser::read_expression() {
  const Nesting level(nesting_, kMostOpenBrackets);
  Expression value = read_disjunction();
  while (accept("if")) {
    Expression condition = read_disjunction();
    Expression otherwise = accept("else") ? read_expression() : constant({});
    value = node(Kind::conditional, "", std::move(condition), std::move(value), std::move(otherwise));
  }
  return value;
}

Expression ExpressionParser::read_expressions() {
  std::vector<Expression> items;
  items.push_back(read_expression());
  if (!is_at(",")) return std::move(items[0]);
  while (accept(",") && peek().kind != Lexeme::Kind::tag_end && !is_at(")")) items.push_back(read_expression());
  return node_of(Kind::tuple, "", std::move(items));
}

Expression ExpressionParser::read_target() {
  const Nesting level(nesting_, kMostOpenBrackets);
  std::vector<Expression> targets;
  do {
    const bool is_bracketed = accept("(");
    targets.push_back(is_bracketed ? read_target() : node(Kind::variable, read_name()));
    if (is_bracketed) expect(")");
  } while (accept(","));
  if (targets.size() > 1) return node_of(Kind::tuple, "", std::move(targets));
  if (!accept(".")) return std::move(targets[0]);
  Expression attribute = node(Kind::attribute, "", std::move(targets[0]));
  attribute.value = read_name();
  return attribute;
}

Expression ExpressionParser::read_disjunction() {
  Expression value = read_conjunction();
  while (accept("or")) value = node(Kind::either, "", std::move(value), read_conjunction());
  return value;
}

Expression ExpressionParser::read_conjunction() {
  Expression value = read_negation();
  while (accept("and")) value = node(Kind::both, "", std::move(value), read_negation());
  return value;
}

Expression ExpressionParser::read_negation() {
  if (!accept("not")) return read_comparison();
  const Nesting level(nesting_, kMostOpenBrackets);
  return node(Kind::negation, "", read_negation());
}

// a < b < c is a < b and b < c.
Expression ExpressionParser::read_comparison() {
  constexpr std::string_view kSymbols[] = {"==", "!=", "<", "<=", ">", ">=", "in"};
  Expression value = read_arithmetic(0);
  for (bool is_first = true;; is_first = false) {
    const bool is_negated = is_at("not") && is_at("in", 1);
    if (!is_negated && std::ranges::none_of(kSymbols, [this](std::string_view it) { return is_at(it); })) return value;
    std::string symbol = next().text;
    if (is_negated) symbol += " " + next().text;
    if (is_first) {
      value = node(Kind::comparison, symbol, std::move(value), read_arithmetic(0));
      continue;
    }
    // The middle operand is copied, so it must be small.
    const Expression& middle = (value.kind == Kind::both ? value.operands[1] : value).operands[1];
    require(middle.depth <= 3, "a chain of comparisons around a long expression is not supported");
    Expression link = node(Kind::comparison, symbol, middle, read_arithmetic(0));
    value = node(Kind::both, "", std::move(value), std::move(link));
  }
}

Expression ExpressionParser::read_arithmetic(std::size_t level) {
  if (level == kArithmetic.size()) return read_filters(read_signed());
  Expression value = read_arithmetic(level + 1);
  while (std::ranges::any_of(kArithmetic[level], [this](std::string_view symbol) { return is_at(symbol); })) {
    const std::string symbol = next().text;
    value = node(Kind::arithmetic, symbol, std::move(value), read_arithmetic(level + 1));
  }
  return value;
}

Expression ExpressionParser::read_signed() {
  if (!is_at("-") && !is_at("+")) return read_postfix(read_primary());
  const Nesting level(nesting_, kMostOpenBrackets);
  const std::string sign = next().text;
  return node(Kind::arithmetic, sign, constant(Index{0}), read_signed());
}

Expression ExpressionParser::read_filters(Expression value) {
  while (is_at("|") || is_at("is")) {
    if (next().text == "is") {
      value = read_test(std::move(value));
      continue;
    }
    const std::string name = read_name();
    value = accept("(") ? node_of(Kind::filter, name, read_arguments(std::move(value)))
                        : node(Kind::filter, name, std::move(value));
  }
  return value;
}

Expression ExpressionParser::read_test(Expression value) {
  const bool is_negated = accept("not");
  const std::string name = read_name();
  const Lexeme::Kind kind = peek().kind;
  const bool is_keyword = is_at("else") || is_at("or") || is_at("and") || is_at("if");
  const bool has_bare_argument = (kind == Lexeme::Kind::name && !is_keyword) || kind == Lexeme::Kind::string ||
                                 kind == Lexeme::Kind::number || is_at("[") || is_at("{");
  Expression test;
  if (accept("(")) {
    test = node_of(Kind::test, name, read_arguments(std::move(value)));
  } else if (has_bare_argument) {
    test = node(Kind::test, name, std::move(value), read_postfix(read_primary()));
  } else {
    test = node(Kind::test, name, std::move(value));
  }
  return is_negated ? node(Kind::negation, "", std::move(test)) : std::move(test);
}

Expression ExpressionParser::read_postfix(Expression value) {
  while (true) {
    if (accept("(")) {
      value = node_of(Kind::call, "", read_arguments(std::move(value)));
    } else if (accept("[")) {
      value = read_subscript(std::move(value));
    } else if (!accept(".")) {
      return value;
    } else if (peek().kind == Lexeme::Kind::number) {
      value = node(Kind::item, "", std::move(value), read_number());
    } else {
      value = node(Kind::attribute, "", std::move(value));
      value.value = read_name();
    }
  }
}

Expression ExpressionParser::read_subscript(Expression object) {
  const auto read_bound = [this] { return is_at(":") || is_at("]") ? constant(Value::none()) : read_expression(); };
  if (is_at("]")) fail_expecting("a subscript");
  Expression start = read_bound();
  if (accept("]")) return node(Kind::item, "", std::move(object), std::move(start));
  expect(":");
  Expression stop = read_bound();
  Expression step = accept(":") ? read_bound() : constant(Value::none());
  expect("]");
  return node(Kind::slice, "", std::move(object), std::move(start), std::move(stop), std::move(step));
}

Expression ExpressionParser::read_primary() {
  if (peek().kind == Lexeme::Kind::number) return read_number();
  if (peek().kind == Lexeme::Kind::string) {
    std::string text;
    while (peek().kind == Lexeme::Kind::string) text += next().text;
    return constant(std::move(text));
  }
  if (peek().kind != Lexeme::Kind::name) return read_bracketed();
  if (accept("true") || accept("True")) return constant(true);
  if (accept("false") || accept("False")) return constant(false);
  if (accept("none") || accept("None")) return constant(Value::none());
  return node(Kind::variable, read_name());
}

Expression ExpressionParser::read_bracketed() {
  if (accept("(")) {
    Expression inner = is_at(")") ? node(Kind::tuple, "") : read_expressions();
    expect(")");
    return inner;
  }
  const bool is_dict = accept("{");
  if (!is_dict && !accept("[")) fail_expecting("a value");
  std::vector<Expression> members;
  while (has_more(is_dict ? "}" : "]", members.empty())) {
    members.push_back(read_expression());
    if (!is_dict) continue;
    expect(":");
    members.push_back(read_expression());
  }
  return node_of(is_dict ? Kind::dict : Kind::list, "", std::move(members));
}

Expression ExpressionParser::read_number() {
  const std::string& text = next().text;
  const auto parse = [&text](auto number) {
    const auto result = std::from_chars(text.data(), text.data() + text.size(), number);
    require(result.ec == std::errc(), "the number {:.40} is too large", text);
    return constant(number);
  };
  return text.find_first_of(".eE") == std::string::npos ? parse(Index{}) : parse(double{});
}

std::vector<Expression> ExpressionParser::read_arguments(Expression first) {
  std::vector<Expression> operands;
  operands.push_back(std::move(first));
  while (has_more(")", operands.size() == 1)) {
    require(!is_at("*"), "unpacking arguments with * is not supported");
    std::string keyword = accept("**") ? "**" : "";
    if (is_at("=", 1)) {
      keyword = read_name();
      next();
    }
    operands.push_back(read_expression());
    operands.back().keyword = std::move(keyword);
  }
  return operands;
}

bool ExpressionParser::has_more(std::string_view closing, bool is_first) {
  if (!is_first && !is_at(closing)) expect(",");
  return !accept(closing);
}

}  // namespace spantrain::jinja
