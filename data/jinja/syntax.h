// A parsed template.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "data/jinja/value.h"

namespace spantrain::jinja {

struct Expression {
  enum class Kind : std::uint8_t {
    constant,     // value
    variable,     // name
    list,         // operands
    tuple,        // operands
    dict,         // operands: key, value, key, value ...
    attribute,    // operands: the object; value: the attribute's name
    item,         // operands: the object, the key
    slice,        // operands: the object, start, stop, step
    call,         // operands: the function, then its arguments
    filter,       // name; operands: the value, then the arguments
    test,         // as a filter
    arithmetic,   // name: the symbol; two operands
    comparison,   // as arithmetic
    both,         // `and`
    either,       // `or`
    negation,     // `not`
    conditional,  // operands: the condition, the value if it holds, the value if not
  };

  Kind kind = Kind::constant;
  std::string name = {};
  std::vector<Expression> operands = {};
  Value value = {};
  std::string keyword = {};  // of an argument that is given by name; "**" for a dict of such
  int depth = 0;             // of the tree under it
};

struct Statement;
using Block = std::vector<Statement>;

struct Statement {
  enum class Kind : std::uint8_t {
    print,       // expressions: what is printed, which may be a constant with the text between tags
    branch,      // a block for each condition in expressions; `else` has a true one
    loop,        // expressions: the target, the sequence, the condition; blocks: the body, `else`
    assign,      // expressions: the target, the value
    capture,     // {% set x %}. expressions: the target; blocks: what is rendered into it
    macro,       // name; expressions: each parameter's default, with its name as the keyword; blocks: the body
    generation,  // blocks: what transformers counts as the assistant's
    break_loop,
    continue_loop,
  };

  Kind kind = Kind::print;
  Index line = 0;
  std::string name = {};
  std::vector<Expression> expressions = {};
  std::vector<Block> blocks = {};
};

}  // namespace spantrain::jinja
