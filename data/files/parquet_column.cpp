#include "data/files/parquet_column.h"

#include <snappy.h>

#include <algorithm>
#include <bit>
#include <cstring>
#include <nlohmann/json.hpp>

#include "core/utf8.h"
#include "data/files/decompress.h"

namespace spantrain::inline data {
namespace {

// The numbers are those of parquet.thrift.
enum PageType : std::uint8_t { kDataPage = 0, kDictionaryPage = 2, kDataPageV2 = 3 };
enum PageEncoding : std::uint8_t {
  kPlainEncoding = 0,
  kOldDictionaryEncoding = 2,
  kRunEncoding = 3,
  kDictionaryEncoding = 8
};
enum PageCodec : std::uint8_t { kNoCodec = 0, kSnappyCodec = 1, kGzipCodec = 2, kZstdCodec = 6 };

constexpr Index kLargestPage = Index{1} << 30;
constexpr Index kMostPageEntries = Index{1} << 24;
constexpr std::string_view kBooleans = "01";
constexpr std::string_view kConvertParquet =
    "convert the file with: python -c \"import datasets; datasets.Dataset.from_parquet('IN').to_json('OUT.jsonl')\"";

void require_whole(bool condition) { require(condition, "the file is damaged: a page is not valid"); }

template <class Number>
Number little_endian(std::string_view bytes) {
  Number number{};
  std::copy_n(bytes.data(), std::min(bytes.size(), sizeof number), reinterpret_cast<char*>(&number));
  return number;
}

std::string_view take_with_length(std::string_view& bytes) {
  return take_bytes(bytes, little_endian<std::uint32_t>(take_bytes(bytes, 4)));
}

std::uint32_t packed_number(std::string_view bytes, Index place, int width) {
  const Index bit = place * width;
  require_whole(ceil_div(bit + width, 8) <= std::ssize(bytes));
  return (little_endian<std::uint64_t>(bytes.substr(bit / 8)) >> bit % 8) & ((std::uint64_t{1} << width) - 1);
}

// Runs of one number alternate with groups of eight numbers of `width` bits.
std::vector<std::uint32_t> decode_runs(std::string_view bytes, int width, Index count) {
  require_whole(width <= 32);
  if (width == 0) return std::vector<std::uint32_t>(count);
  std::vector<std::uint32_t> numbers;
  while (std::ssize(numbers) < count) {
    const std::uint64_t head = take_varint(bytes);
    const Index left = count - std::ssize(numbers);
    const Index size = std::min(static_cast<Index>(head >> 1), left);
    if (head % 2 == 0) {
      numbers.insert(numbers.end(), size, little_endian<std::uint32_t>(take_bytes(bytes, ceil_div(width, 8))));
      continue;
    }
    const std::string_view packed = take_bytes(bytes, std::min(size * width, std::ssize(bytes)));
    for (Index place = 0; place < std::min(8 * size, left); ++place)
      numbers.push_back(packed_number(packed, place, width));
  }
  return numbers;
}

std::vector<std::uint32_t> decode_levels(std::string_view bytes, int most, Index count) {
  const auto highest = static_cast<std::uint32_t>(most);
  std::vector<std::uint32_t> levels = decode_runs(bytes, static_cast<int>(std::bit_width(highest)), count);
  require_whole(std::ranges::all_of(levels, [highest](std::uint32_t level) { return level <= highest; }));
  return levels;
}

Index entry_count(const ThriftValue& header) {
  const Index count = header.at(1).number;
  require(count >= 0 && count <= kMostPageEntries, "a page has more than {} values; {}", kMostPageEntries,
          kConvertParquet);
  return count;
}

}  // namespace

ParquetColumn::ParquetColumn(std::string_view file, const ThriftValue& chunk, const ParquetLeaf& leaf)
    : leaf_(leaf), codec_(chunk.at(3).at(4).number), entries_left_(chunk.at(3).at(5).number) {
  const ThriftValue& description = chunk.at(3);
  const Index dictionary_offset = description.number_or(11, 0);
  take_bytes(file, dictionary_offset > 0 ? dictionary_offset : description.at(9).number);
  pages_ = take_bytes(file, description.at(7).number);
}

const ParquetColumn::Entry* ParquetColumn::peek() {
  while (next_ == entries_.size() && entries_left_ > 0) read_page();
  return next_ < entries_.size() ? &entries_[next_] : nullptr;
}

void ParquetColumn::read_page() {
  const ThriftValue header = take_thrift_struct(pages_);
  const Index type = header.at(1).number;
  const Index size = header.at(2).number;
  require_whole(size >= 0);
  std::string_view body = take_bytes(pages_, header.at(3).number);
  if (type == kDictionaryPage) {
    dictionary_page_ = unpacked(body, size);
    dictionary_ = plain_values(dictionary_page_, entry_count(header.at(7)));
  } else if (type == kDataPage) {
    const ThriftValue& page = header.at(5);
    body = page_ = unpacked(body, size);
    const auto take_levels = [&](int most, Index encoding) {
      require(most == 0 || encoding == kRunEncoding, "bit-packed levels are not supported; {}", kConvertParquet);
      return most > 0 ? take_with_length(body) : std::string_view();
    };
    const std::string_view repetitions = take_levels(leaf_.most_repetition, page.at(4).number);
    const std::string_view definitions = take_levels(leaf_.most_definition, page.at(3).number);
    read_entries(entry_count(page), repetitions, definitions, page.at(2).number, body);
  } else if (type == kDataPageV2) {
    const ThriftValue& page = header.at(8);
    const std::string_view repetitions = take_bytes(body, page.at(6).number);
    const std::string_view definitions = take_bytes(body, page.at(5).number);
    const bool is_packed = page.number_or(7, 1) != 0 && !body.empty();
    page_ = is_packed ? unpacked(body, size - std::ssize(repetitions) - std::ssize(definitions)) : std::string(body);
    read_entries(entry_count(page), repetitions, definitions, page.at(4).number, page_);
  }
}

void ParquetColumn::read_entries(Index count, std::string_view repetitions, std::string_view definitions,
                                 Index encoding, std::string_view values) {
  const std::vector<std::uint32_t> repeated = decode_levels(repetitions, leaf_.most_repetition, count);
  const std::vector<std::uint32_t> defined = decode_levels(definitions, leaf_.most_definition, count);
  const auto whole = static_cast<std::uint32_t>(leaf_.most_definition);
  const std::vector<std::string_view> present = decode_values(values, std::ranges::count(defined, whole), encoding);
  entries_.clear();
  std::size_t used = 0;
  for (Index at = 0; at < count; ++at) {
    entries_.push_back({static_cast<int>(repeated[at]), static_cast<int>(defined[at]),
                        defined[at] == whole ? present[used++] : std::string_view()});
  }
  next_ = 0;
  entries_left_ -= count;
}

std::string ParquetColumn::unpacked(std::string_view bytes, Index size) const {
  require(size <= kLargestPage, "a page has more than {} MiB; {}", kLargestPage >> 20, kConvertParquet);
  if (codec_ == kNoCodec) return std::string(bytes);
  std::string content;
  if (codec_ == kSnappyCodec) {
    std::size_t claimed = 0;
    require_whole(snappy::IsValidCompressedBuffer(bytes.data(), bytes.size()) &&
                  snappy::GetUncompressedLength(bytes.data(), bytes.size(), &claimed) &&
                  static_cast<Index>(claimed) == size && snappy::Uncompress(bytes.data(), bytes.size(), &content));
    return content;
  }
  require(codec_ == kGzipCodec || codec_ == kZstdCodec, "its compression is not snappy, gzip or zstd; {}",
          kConvertParquet);
  decompress(bytes, [&](std::string_view piece) { require_whole(std::ssize(content += piece) <= size); });
  return content;
}

std::vector<std::string_view> ParquetColumn::plain_values(std::string_view bytes, Index count) const {
  const Index sizes[] = {0, 4, 8, 12, 4, 8, 0, leaf_.fixed_size};  // by ParquetType
  std::vector<std::string_view> values;
  for (Index at = 0; at < count; ++at) {
    if (leaf_.type == ParquetType::boolean) {
      values.push_back(kBooleans.substr(packed_number(bytes, at, 1), 1));
    } else {
      values.push_back(leaf_.type == ParquetType::bytes ? take_with_length(bytes)
                                                        : take_bytes(bytes, sizes[static_cast<int>(leaf_.type)]));
    }
  }
  return values;
}

std::vector<std::string_view> ParquetColumn::decode_values(std::string_view bytes, Index count, Index encoding) const {
  if (encoding == kPlainEncoding || count == 0) return plain_values(bytes, count);
  std::vector<std::string_view> values;
  if (encoding == kRunEncoding && leaf_.type == ParquetType::boolean) {
    for (const std::uint32_t bit : decode_levels(take_with_length(bytes), 1, count))
      values.push_back(kBooleans.substr(bit, 1));
    return values;
  }
  require(encoding == kDictionaryEncoding || encoding == kOldDictionaryEncoding,
          "the delta and byte-stream encodings are not supported; {}", kConvertParquet);
  const int width = little_endian<std::uint8_t>(take_bytes(bytes, 1));
  for (const std::uint32_t place : decode_runs(bytes, width, count)) {
    require_whole(place < dictionary_.size());
    values.push_back(dictionary_[place]);
  }
  return values;
}

nlohmann::ordered_json ParquetColumn::json_of(std::string_view value) const {
  switch (leaf_.type) {
    case ParquetType::boolean:
      return value == "1";
    case ParquetType::int32:
      return little_endian<std::int32_t>(value);
    case ParquetType::int64:
      return little_endian<std::int64_t>(value);
    case ParquetType::real32:
      return little_endian<float>(value);
    case ParquetType::real64:
      return little_endian<double>(value);
    default:
      if (leaf_.type != ParquetType::bytes || valid_utf8_prefix(value) != value.size()) return nullptr;
      return value;
  }
}

}  // namespace spantrain::inline data
