// Thrift's compact protocol, in which Parquet describes its tables and pages.
#pragma once

#include <cstdint>
#include <string_view>
#include <vector>

#include "core/index.h"

namespace spantrain::inline data {

// These take what they read off the start of `bytes`. Too few bytes are an InputError.
std::string_view take_bytes(std::string_view& bytes, Index count);
std::uint64_t take_varint(std::string_view& bytes);

struct ThriftValue {
  Index id = 0;                      // of a struct's field
  Index number = 0;                  // of an integer or a bool
  std::string_view bytes;            // of a string
  std::vector<ThriftValue> members;  // of a struct or a list

  // Null if the struct lacks it.
  const ThriftValue* find(Index field) const;
  const ThriftValue& at(Index field) const;
  Index number_or(Index field, Index fallback) const;
};

ThriftValue take_thrift_struct(std::string_view& bytes);

}  // namespace spantrain::inline data
