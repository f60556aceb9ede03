// Reads expressions from lexemes, with Jinja's precedence.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "data/jinja/lexer.h"
#include "data/jinja/nesting.h"
#include "data/jinja/syntax.h"

namespace spantrain::jinja {

class ExpressionParser {
 public:
  explicit ExpressionParser(std::vector<Lexeme> lexemes) : lexemes_(std::move(lexemes)) {}

  const Lexeme& peek(std::size_t ahead = 0) const;
  const Lexeme& next();
  // A word is a name or a symbol.
  bool is_at(std::string_view word, std::size_t ahead = 0) const;
  bool accept(std::string_view word);
  void expect(std::string_view word);
  std::string read_name();
  [[noreturn]] void fail_expecting(std::string_view what) const;

  Expression read_expression();
  // One that does not go on with `if`, which may then belong to a loop.
  Expression read_disjunction();
  // An expression, or a tuple without brackets.
  Expression read_expressions();
  // What is assigned to: a name, several, or a namespace's attribute.
  Expression read_target();

 private:
  using Kind = Expression::Kind;

  Expression read_conjunction();
  Expression read_negation();
  Expression read_comparison();
  Expression read_arithmetic(std::size_t level);
  Expression read_signed();
  Expression read_filters(Expression value);
  Expression read_test(Expression value);
  Expression read_postfix(Expression value);
  Expression read_subscript(Expression object);
  Expression read_primary();
  Expression read_bracketed();
  Expression read_number();
  // After the opening bracket.
  std::vector<Expression> read_arguments(Expression first);
  bool has_more(std::string_view closing, bool is_first);

  std::vector<Lexeme> lexemes_;
  std::size_t at_ = 0;
  int nesting_ = 0;
};

}  // namespace spantrain::jinja
