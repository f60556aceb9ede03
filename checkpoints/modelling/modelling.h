// The Python file that a Superlinear export ships, so that transformers can run it.
#pragma once

namespace spantrain {

inline constexpr const char* kModellingModule = "modeling_nemotron_h_superlinear";

// The text of that module, which CMake builds into the program.
const char* modelling_code();

}  // namespace spantrain
