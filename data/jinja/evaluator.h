// Renders a parsed template.
#pragma once

#include <string>
#include <vector>

#include "data/jinja/syntax.h"

namespace spantrain::jinja {

struct Rendering {
  std::string text;
  std::vector<Range> generated;  // the bytes of each {% generation %} block
};

// `variables` has strings for keys. Any failure, the template's own raise_exception() too, is an InputError that names
// the line. Time, depth and memory are bounded, and a template can reach nothing but its variables and the date.
Rendering render(const Block& program, const Entries& variables);

}  // namespace spantrain::jinja
