// A whole named tensor on its way to or from a file. Its elements are fetched when asked for, so that a list of
// them costs one tensor's memory at a time.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "core/dtype.h"
#include "core/files.h"

namespace spantrain::inline checkpoints {

// Elements as they lie in a mapped file.
struct MappedElements {
  std::shared_ptr<const MappedFile> file;
  std::string_view bytes;
  DType dtype = DType::fp32;

  // Passes the bytes to `take` piece by piece, and leaves none of them in resident memory.
  void stream(const std::function<void(std::string_view piece)>& take) const;
  std::uint32_t checksum() const;  // zlib's CRC-32
};

struct StoredTensor {
  std::string name;
  std::vector<Index> shape;
  DType dtype = DType::fp32;                            // its type in a Hugging Face folder
  std::function<std::vector<float>()> read;             // row-major, as fp32; keeps its file open
  std::optional<MappedElements> mapped = std::nullopt;  // what read() widens, if it comes straight from a file
  // This rank's elements, if the tensor is sharded. read() then works only within on_first_rank().
  std::function<std::vector<float>()> read_shard = nullptr;

  // read(), checked against the shape.
  std::vector<float> values() const;
};

StoredTensor mapped_tensor(std::string name, std::vector<Index> shape, const MappedElements& elements);

// fp32, bf16 or fp16; nothing for any other name.
std::optional<DType> float_type_named(std::string_view name);

// For example "[320, 48]".
std::string format_shape(std::span<const Index> shape);

}  // namespace spantrain::inline checkpoints
