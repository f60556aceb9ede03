#include "data/jinja/parser.h"

#include <algorithm>
#include <utility>

#include "data/jinja/expression_parser.h"

namespace spantrain::jinja {
namespace {

constexpr int kDeepestBlock = 64;
constexpr std::size_t kLargestTemplate = 1 << 20;

class StatementParser {
 public:
  explicit StatementParser(std::string_view source) : in_(lex(source)) {}

  Block run() {
    try {
      return read_block({});
    } catch (const InputError& error) {
      throw InputError("line {}: {}", in_.peek().line, error.what());
    }
  }

 private:
  using Kind = Statement::Kind;

  // Up to a tag with one of these names, which is read next. Without names, up to the end of the template.
  Block read_block(std::initializer_list<std::string_view> ends) {
    const Nesting level(nesting_, kDeepestBlock);
    Block block;
    while (in_.peek().kind != Lexeme::Kind::end) {
      const Lexeme& start = in_.next();
      const bool is_tag = start.kind == Lexeme::Kind::block_start;
      if (is_tag && std::ranges::any_of(ends, [this](std::string_view end) { return in_.is_at(end); })) return block;
      Statement& statement = block.emplace_back(Statement{Kind::print, start.line});
      if (start.kind == Lexeme::Kind::text) {
        statement.expressions.push_back({.value = start.text});
        continue;
      }
      if (is_tag) {
        read_tag(statement);
      } else {
        statement.expressions.push_back(in_.read_expressions());
      }
      end_tag();
    }
    if (ends.size() > 0) in_.fail_expecting(fmt::format("'{}'", *std::rbegin(ends)));
    return block;
  }

  void end_tag() {
    if (in_.peek().kind != Lexeme::Kind::tag_end) in_.fail_expecting("the end of the tag");
    in_.next();
  }

  // Ends the open tag, and reads the block after it.
  void read_body(Statement& statement, std::initializer_list<std::string_view> ends) {
    in_.accept(":");
    end_tag();
    statement.blocks.push_back(read_block(ends));
  }

  // The body of what is rendered apart, which `break` cannot leave.
  void read_closed_body(Statement& statement, Kind kind, std::string_view end) {
    statement.kind = kind;
    const bool was_in_loop = std::exchange(in_loop_, false);
    read_body(statement, {end});
    in_loop_ = was_in_loop;
    in_.next();
  }

  void read_tag(Statement& statement) {
    const std::string name = in_.read_name();
    if (name == "if") return read_branch(statement);
    if (name == "for") return read_loop(statement);
    if (name == "set") return read_assignment(statement);
    if (name == "macro") return read_macro(statement);
    if (name == "generation") return read_closed_body(statement, Kind::generation, "endgeneration");
    require(!name.starts_with("end") && name != "else" && name != "elif", "'{:.40}' is out of place", name);
    require(name == "break" || name == "continue", "the tag '{:.40}' is not supported", name);
    require(in_loop_, "'{}' is outside a loop", name);
    statement.kind = name == "break" ? Kind::break_loop : Kind::continue_loop;
  }

  void read_branch(Statement& statement) {
    statement.kind = Kind::branch;
    do {
      statement.expressions.push_back(in_.read_expressions());
      read_body(statement, {"elif", "else", "endif"});
    } while (in_.accept("elif"));
    if (in_.accept("else")) {
      statement.expressions.push_back({.value = true});
      read_body(statement, {"endif"});
    }
    in_.next();
  }

  void read_loop(Statement& statement) {
    statement.kind = Kind::loop;
    statement.expressions.push_back(in_.read_target());
    in_.expect("in");
    statement.expressions.push_back(in_.read_disjunction());
    if (in_.accept("if")) statement.expressions.push_back(in_.read_expression());
    require(!in_.is_at("recursive"), "a recursive loop is not supported");
    const bool was_in_loop = std::exchange(in_loop_, true);
    read_body(statement, {"else", "endfor"});
    in_loop_ = was_in_loop;
    if (in_.accept("else")) read_body(statement, {"endfor"});
    in_.next();
  }

  void read_assignment(Statement& statement) {
    statement.expressions.push_back(in_.read_target());
    require(!in_.is_at("|"), "a filter on a 'set' block is not supported");
    if (!in_.accept("=")) return read_closed_body(statement, Kind::capture, "endset");
    statement.kind = Kind::assign;
    statement.expressions.push_back(in_.read_expressions());
  }

  void read_macro(Statement& statement) {
    statement.name = in_.read_name();
    in_.expect("(");
    while (!in_.accept(")")) {
      std::string name = in_.read_name();
      statement.expressions.push_back(in_.accept("=") ? in_.read_expression()
                                                      : Expression{.value = Value::undefined(name)});
      statement.expressions.back().keyword = std::move(name);
      if (!in_.is_at(")")) in_.expect(",");
    }
    read_closed_body(statement, Kind::macro, "endmacro");
  }

  ExpressionParser in_;
  int nesting_ = 0;
  bool in_loop_ = false;
};

}  // namespace

Block parse(std::string_view source) {
  require(source.size() <= kLargestTemplate, "the template has more than {} bytes", kLargestTemplate);
  return StatementParser(source).run();
}

}  // namespace spantrain::jinja
