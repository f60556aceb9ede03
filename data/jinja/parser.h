// From a template's text to its statements.
#pragma once

#include <string_view>

#include "data/jinja/syntax.h"

namespace spantrain::jinja {

// Bad syntax, or a tag that we lack, is an InputError that names the line.
Block parse(std::string_view source);

}  // namespace spantrain::jinja
