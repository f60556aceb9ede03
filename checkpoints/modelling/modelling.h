// The Python files that a Superlinear export ships, so that transformers can run it.
#pragma once

#include <map>
#include <string>

namespace spantrain::inline checkpoints {

// The module that holds the classes of one family, such as "llama".
std::string modelling_module(const std::string& family);

// By name: that module's file, and the files that all families share.
std::map<std::string, std::string> modelling_files(const std::string& family);

// Every Python file of this folder, by name. CMake builds them into the program.
const std::map<std::string, std::string>& all_modelling_files();

}  // namespace spantrain::inline checkpoints
