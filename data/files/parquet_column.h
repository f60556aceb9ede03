// The values of one column in one row group of a Parquet file, decoded a page at a time.
#pragma once

#include <cstdint>
#include <nlohmann/json_fwd.hpp>
#include <string>
#include <string_view>
#include <vector>

#include "data/files/thrift.h"

namespace spantrain::inline data {

enum class ParquetType : std::uint8_t { boolean, int32, int64, int96, real32, real64, bytes, fixed_bytes };

struct ParquetLeaf {
  ParquetType type = ParquetType::bytes;
  Index fixed_size = 0;
  int most_definition = 0;  // the optional and repeated fields on its path
  int most_repetition = 0;  // the repeated ones
};

// It holds pointers to its own members, so it must not be moved after its first use.
class ParquetColumn {
 public:
  struct Entry {
    int repetition = 0;  // which list on the path it continues; 0 starts a row
    int definition = 0;  // how much of the path is there
    std::string_view value;
  };

  // `chunk` is its ColumnChunk.
  ParquetColumn(std::string_view file, const ThriftValue& chunk, const ParquetLeaf& leaf);

  // Null at the end. It holds until the next call.
  const Entry* peek();
  void advance() { ++next_; }
  // Null for bytes that are no text, as those of an image.
  nlohmann::ordered_json json_of(std::string_view value) const;

 private:
  void read_page();
  void read_entries(Index count, std::string_view repetitions, std::string_view definitions, Index encoding,
                    std::string_view values);
  std::string unpacked(std::string_view bytes, Index size) const;
  std::vector<std::string_view> plain_values(std::string_view bytes, Index count) const;
  std::vector<std::string_view> decode_values(std::string_view bytes, Index count, Index encoding) const;

  ParquetLeaf leaf_;
  Index codec_;
  Index entries_left_;  // in the pages to come
  std::string_view pages_;
  std::string dictionary_page_;
  std::vector<std::string_view> dictionary_;
  std::string page_;
  std::vector<Entry> entries_;
  std::size_t next_ = 0;
};

}  // namespace spantrain::inline data
