// The two exception types. A message says what is wrong, where, and what to do about it.
#pragma once

#include <fmt/core.h>

#include <stdexcept>
#include <utility>

namespace spantrain::inline core {

// Anything that is not the input's fault: exit status 1.
class Error : public std::runtime_error {
 public:
  template <class... Args>
  explicit Error(fmt::format_string<Args...> message, Args&&... args)
      : std::runtime_error(fmt::format(message, std::forward<Args>(args)...)) {}
};

// A bad flag, recipe or file: exit status 2.
class InputError : public Error {
 public:
  using Error::Error;
};

template <class... Args>
void ensure(bool condition, fmt::format_string<Args...> message, Args&&... args) {
  if (!condition) throw Error(message, std::forward<Args>(args)...);
}

template <class... Args>
void require(bool condition, fmt::format_string<Args...> message, Args&&... args) {
  if (!condition) throw InputError(message, std::forward<Args>(args)...);
}

}  // namespace spantrain::inline core
