#include "data/jinja/evaluator.h"

#include <algorithm>
#include <map>
#include <span>
#include <utility>

#include "data/jinja/budget.h"
#include "data/jinja/filters.h"
#include "data/jinja/methods.h"
#include "data/jinja/nesting.h"
#include "data/jinja/operators.h"
#include "data/jinja/printing.h"
#include "data/jinja/strings.h"

namespace spantrain::jinja {
namespace {

constexpr int kDeepestEvaluation = 400;

// Each turn of a loop and each call of a macro has its own. What is set there is gone afterwards.
struct Scope {
  const Scope* outer = nullptr;
  std::map<std::string_view, Value> variables = {};

  Value find(std::string_view name) const {
    for (const Scope* scope = this; scope != nullptr; scope = scope->outer) {
      Budget::spend_bytes(name.size());
      if (const auto found = scope->variables.find(name); found != scope->variables.end()) return found->second;
    }
    const std::optional<Value> global = find_global(name);
    return global ? *global : Value::undefined(name);
  }
};

enum class Flow : std::uint8_t { onward, break_loop, continue_loop };

Value loop_variable(const Items& items, Index at) {
  static const Value keys[] = {"index0",   "last",      "first",    "index",   "length",
                               "revindex", "revindex0", "previtem", "nextitem"};
  const Index size = std::ssize(items);
  const Value values[] = {at,
                          at == size - 1,
                          at == 0,
                          at + 1,
                          size,
                          size - at,
                          size - at - 1,
                          at > 0 ? items[at - 1] : Value(),
                          at + 1 < size ? items[at + 1] : Value()};
  Entries entries;
  entries.reserve(std::size(keys));
  for (std::size_t key = 0; key < std::size(keys); ++key) entries.emplace_back(keys[key], values[key]);
  return entries;
}

class Evaluator {
 public:
  Rendering run(const Block& program, const Entries& variables) {
    Scope scope;
    for (const auto& [name, value] : variables) scope.variables[name.string()] = value;
    try {
      execute(program, scope);
    } catch (const InputError& error) {
      throw InputError("line {}: {}", line_, error.what());
    }
    return std::move(out_);
  }

 private:
  Flow execute(const Block& block, Scope& scope) {
    const Nesting level(nesting_, kDeepestEvaluation);
    for (const Statement& statement : block) {
      line_ = statement.line;
      Budget::spend_steps();
      if (const Flow flow = execute(statement, scope); flow != Flow::onward) return flow;
    }
    return Flow::onward;
  }

  Flow execute(const Statement& statement, Scope& scope) {
    using Kind = Statement::Kind;
    const std::vector<Expression>& expressions = statement.expressions;
    switch (statement.kind) {
      case Kind::branch:
        return take_branch(statement, scope);
      case Kind::loop:
        return run_loop(statement, scope);
      case Kind::break_loop:
        return Flow::break_loop;
      case Kind::continue_loop:
        return Flow::continue_loop;
      case Kind::print:
        print(evaluate(expressions[0], scope));
        break;
      case Kind::assign:
        assign(expressions[0], evaluate(expressions[1], scope), scope);
        break;
      case Kind::capture:
        assign(expressions[0], capture(statement.blocks[0], {&scope}), scope);
        break;
      case Kind::macro:
        scope.variables[statement.name] = Value::function(
            [this, &statement, &scope](const Arguments& arguments) { return call_macro(statement, scope, arguments); });
        break;
      case Kind::generation:
        mark_generation(statement.blocks[0], {&scope});
        break;
    }
    return Flow::onward;
  }

  void print(const Value& value) {
    if (value.is_string()) return append(out_.text, value.string());
    append(out_.text, to_text(value));
  }

  Flow take_branch(const Statement& branch, Scope& scope) {
    for (std::size_t arm = 0; arm < branch.blocks.size(); ++arm) {
      if (evaluate(branch.expressions[arm], scope).is_true()) return execute(branch.blocks[arm], scope);
    }
    return Flow::onward;
  }

  Flow run_loop(const Statement& loop, const Scope& scope) {
    Items items = evaluate(loop.expressions[1], scope).elements();
    const auto is_left_out = [&](const Value& item) {
      Scope inner{&scope};
      assign(loop.expressions[0], item, inner);
      return !evaluate(loop.expressions[2], inner).is_true();
    };
    if (loop.expressions.size() > 2) std::erase_if(items, is_left_out);
    for (Index at = 0; at < std::ssize(items); ++at) {
      Scope inner{&scope};
      inner.variables["loop"] = loop_variable(items, at);
      assign(loop.expressions[0], items[at], inner);
      if (execute(loop.blocks[0], inner) == Flow::break_loop) break;
    }
    Scope inner{&scope};
    return items.empty() && loop.blocks.size() > 1 ? execute(loop.blocks[1], inner) : Flow::onward;
  }

  void assign(const Expression& target, Value value, Scope& scope) {
    Budget::spend_bytes(target.name.size());
    if (target.kind == Expression::Kind::variable) {
      scope.variables[target.name] = std::move(value);
    } else if (target.kind == Expression::Kind::attribute) {
      evaluate(target.operands[0], scope).set_in_namespace(target.value, std::move(value));
    } else {
      const Items parts = value.elements();
      require(parts.size() == target.operands.size(), "expected {} values to unpack, but found {}",
              target.operands.size(), parts.size());
      for (std::size_t part = 0; part < parts.size(); ++part) assign(target.operands[part], parts[part], scope);
    }
  }

  Value capture(const Block& block, Scope scope) {
    Rendering outer = std::exchange(out_, {});
    const Index line = line_;
    execute(block, scope);
    line_ = line;
    return std::exchange(out_, std::move(outer)).text;
  }

  void mark_generation(const Block& block, Scope scope) {
    const Index begin = std::ssize(out_.text);
    execute(block, scope);
    out_.generated.push_back({begin, std::ssize(out_.text)});
  }

  Value call_macro(const Statement& macro, const Scope& home, const Arguments& arguments) {
    const std::vector<Expression>& parameters = macro.expressions;
    Budget::spend_steps(std::ssize(parameters) * (1 + std::ssize(arguments.named)));
    require(arguments.positional.size() <= parameters.size(), "the macro '{}' is given too many arguments", macro.name);
    Scope scope{&home};
    for (std::size_t place = 0; place < arguments.positional.size(); ++place)
      scope.variables[parameters[place].keyword] = arguments.positional[place];
    for (const auto& [name, value] : arguments.named) {
      const auto parameter = std::ranges::find(parameters, name, &Expression::keyword);
      require(parameter != parameters.end(), "the macro '{}' has no parameter '{}'", macro.name, name);
      scope.variables[parameter->keyword] = value;
    }
    for (const Expression& parameter : parameters) {
      if (!scope.variables.contains(parameter.keyword)) scope.variables[parameter.keyword] = evaluate(parameter, scope);
    }
    return capture(macro.blocks[0], std::move(scope));
  }

  Value evaluate(const Expression& expression, const Scope& scope) {
    using Kind = Expression::Kind;
    const Nesting level(nesting_, kDeepestEvaluation);
    Budget::spend_steps();
    const std::vector<Expression>& operands = expression.operands;
    if (expression.kind == Kind::constant) return expression.value;
    if (expression.kind == Kind::variable) return scope.find(expression.name);
    if (expression.kind == Kind::dict) return make_dict(operands, scope);
    if (expression.kind == Kind::list || expression.kind == Kind::tuple) {
      return {evaluate_arguments(operands, scope).positional,
              expression.kind == Kind::list ? ListKind::list : ListKind::tuple};
    }
    return apply(expression, evaluate(operands[0], scope), scope);
  }

  // The rest of an expression whose first operand is known.
  Value apply(const Expression& expression, const Value& first, const Scope& scope) {
    using Kind = Expression::Kind;
    const auto operand = [&](std::size_t place) { return evaluate(expression.operands[place], scope); };
    const auto arguments = [&] { return evaluate_arguments(std::span(expression.operands).subspan(1), scope); };
    switch (expression.kind) {
      case Kind::attribute:
        return get_attribute(first, expression.value);
      case Kind::item:
        return get_item(first, operand(1));
      case Kind::slice:
        return get_slice(first, operand(1), operand(2), operand(3));
      case Kind::call:
        return first.call(arguments());
      case Kind::filter:
        return apply_filter(expression.name, first, arguments());
      case Kind::test:
        return apply_test(expression.name, first, arguments());
      case Kind::arithmetic:
        return calculate(expression.name, first, operand(1));
      case Kind::comparison:
        return compare(expression.name, first, operand(1));
      case Kind::both:
        return first.is_true() ? operand(1) : first;
      case Kind::either:
        return first.is_true() ? first : operand(1);
      case Kind::negation:
        return !first.is_true();
      default:
        return operand(first.is_true() ? 1 : 2);
    }
  }

  Arguments evaluate_arguments(std::span<const Expression> expressions, const Scope& scope) {
    Arguments arguments;
    for (const Expression& expression : expressions) {
      Budget::spend_bytes(expression.keyword.size());
      if (expression.keyword.empty()) {
        arguments.positional.push_back(evaluate(expression, scope));
      } else if (expression.keyword == "**") {
        const Value dict = evaluate(expression, scope);
        Budget::spend_steps(dict.length());
        for (const auto& [key, value] : dict.entries()) arguments.named.emplace_back(to_text(key), value);
      } else {
        arguments.named.emplace_back(expression.keyword, evaluate(expression, scope));
      }
    }
    return arguments;
  }

  Value make_dict(const std::vector<Expression>& members, const Scope& scope) {
    Entries entries;
    for (std::size_t at = 0; at < members.size(); at += 2)
      set_entry(entries, evaluate(members[at], scope), evaluate(members[at + 1], scope));
    return entries;
  }

  Rendering out_;
  Index line_ = 1;
  int nesting_ = 0;
};

struct InputSize {
  Index values = 0;
  Index bytes = 0;

  void add(const Value& value) {
    ++values;
    if (value.is_string()) bytes += std::ssize(value.string());
    if (value.is_list()) std::ranges::for_each(value.items(), [this](const Value& item) { add(item); });
    if (value.is_dict()) add(value.entries());
  }
  void add(const Entries& entries) {
    for (const auto& [key, value] : entries) {
      add(key);
      add(value);
    }
  }
};

}  // namespace

Rendering render(const Block& program, const Entries& variables) {
  InputSize size;
  size.add(variables);
  const Budget budget(size.values, size.bytes);
  return Evaluator().run(program, variables);
}

}  // namespace spantrain::jinja
