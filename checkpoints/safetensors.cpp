#include "checkpoints/safetensors.h"

#include <algorithm>
#include <cstring>
#include <memory>
#include <nlohmann/json.hpp>
#include <set>

#include "checkpoints/half_floats.h"
#include "checkpoints/json_object.h"
#include "core/files.h"
#include "core/text.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;
using nlohmann::json;

static_assert(std::endian::native == std::endian::little, "safetensors files are little-endian");

constexpr std::size_t kSizeBytes = 8;                  // the file starts with the header's size
constexpr std::uint64_t kLargestHeader = 100'000'000;  // the format's own limit

const char* format_name(DType dtype) { return dtype == DType::fp32 ? "F32" : dtype == DType::bf16 ? "BF16" : "F16"; }

template <class Element>
std::string_view bytes_of(const std::vector<Element>& elements) {
  return {reinterpret_cast<const char*>(elements.data()), elements.size() * sizeof(Element)};
}

Index byte_count(const StoredTensor& tensor) { return element_count(tensor.shape) * size_of(tensor.dtype); }

template <std::uint16_t (*Narrow)(float), float (*Widen)(std::uint16_t)>
std::vector<std::uint16_t> narrowed(const StoredTensor& tensor) {
  const std::vector<float> values = tensor.values();
  std::vector<std::uint16_t> bits(values.size());
  for (std::size_t i = 0; i < values.size(); ++i) {
    bits[i] = Narrow(values[i]);
    if (std::isinf(Widen(bits[i])) && std::isfinite(values[i])) {
      throw InputError("{} holds {}, too large for {}; use a type of a wider range", tensor.name, values[i],
                       name_of(tensor.dtype));
    }
  }
  return bits;
}

void write_elements(AtomicFile& file, const StoredTensor& tensor) {
  if (tensor.mapped && tensor.mapped->dtype == tensor.dtype) {
    tensor.mapped->stream([&](std::string_view piece) { file.write(piece); });
  } else if (tensor.dtype == DType::fp32) {
    file.write(bytes_of(tensor.values()));
  } else if (tensor.dtype == DType::bf16) {
    file.write(bytes_of(narrowed<narrow_to_bf16, widen_bf16>(tensor)));
  } else {
    file.write(bytes_of(narrowed<narrow_to_fp16, widen_fp16>(tensor)));
  }
}

std::string_view header_of(std::string_view file, const std::string& where) {
  require(!file.starts_with("version https://git-lfs"),
          "{} is a Git LFS pointer, not the weights; run `git lfs pull` in that folder", where);
  require(file.size() >= kSizeBytes, "{} is cut short: it has only {} bytes", where, file.size());
  std::uint64_t size = 0;
  std::memcpy(&size, file.data(), kSizeBytes);
  require(size <= kLargestHeader, "{} is not a safetensors file", where);
  require(size <= file.size() - kSizeBytes, "{} is cut short within its header; copy or download it again", where);
  return file.substr(kSizeBytes, size);
}

DType read_dtype(const json& entry, const std::string& where) {
  require(entry.contains("dtype"), "{} has no dtype", where);
  for (const DType dtype : {DType::fp32, DType::bf16, DType::fp16}) {
    if (entry["dtype"] == format_name(dtype)) return dtype;
  }
  throw InputError(
      "{} has the type {:.40}; only F32, BF16 and F16 are read, and no quantised weights: use the model's BF16 release",
      where, entry["dtype"].dump());
}

std::vector<Index> read_counts(const json& entry, const char* key, const std::string& where) {
  require(entry.contains(key) && entry[key].is_array(), "{} has no {}", where, key);
  std::vector<Index> counts;
  for (const json& item : entry[key]) {
    counts.push_back(as_count(item).value_or(-1));
    require(counts.back() >= 0, "{} has {:.40} in its {}", where, item.dump(), key);
  }
  return counts;
}

// The part of `data` that a header's entry points to.
std::string_view locate(const StoredTensor& tensor, const json& entry, std::string_view data,
                        const std::string& where) {
  const std::vector<Index> offsets = read_counts(entry, "data_offsets", where);
  // A double cannot wrap, and is exact for the size of any real file.
  auto size = static_cast<double>(size_of(tensor.dtype));
  for (const Index extent : tensor.shape) size *= static_cast<double>(extent);
  require(offsets.size() == 2 && static_cast<double>(offsets[1] - offsets[0]) == size,
          "{} has data_offsets that do not fit its shape {}", where, format_shape(tensor.shape));
  require(offsets[1] <= std::ssize(data),
          "{} ends past the end of the file, which is cut short; copy or download it again", where);
  return data.substr(offsets[0], offsets[1] - offsets[0]);
}

std::string format_header(const std::vector<StoredTensor>& tensors) {
  json header = {{"__metadata__", {{"format", "pt"}}}};
  Index offset = 0;
  for (const StoredTensor& tensor : tensors) {
    ensure(tensor.dtype != DType::int64 && !header.contains(tensor.name), "cannot store {}", tensor.name);
    const Index end = offset + byte_count(tensor);
    header[tensor.name] = {
        {"dtype", format_name(tensor.dtype)}, {"shape", tensor.shape}, {"data_offsets", {offset, end}}};
    offset = end;
  }
  std::string text = header.dump();
  text.resize(round_up(std::ssize(text), kSizeBytes), ' ');
  return std::string(bytes_of(std::vector<std::uint64_t>{text.size()})) + text;
}

}  // namespace

std::vector<StoredTensor> read_safetensors(const fs::path& path) {
  const auto file = std::make_shared<const MappedFile>(path);
  const std::string_view header_text = header_of(file->bytes(), path.string());
  const std::string_view data = file->bytes().substr(kSizeBytes + header_text.size());
  const json header = parse_json_object(header_text, path.string() + ", header");

  std::vector<StoredTensor> tensors;
  for (const auto& [name, entry] : header.get_ref<const json::object_t&>()) {
    if (name == "__metadata__") continue;
    const std::string where = fmt::format("{}: tensor {}", path.string(), name);
    const StoredTensor outline{name, read_counts(entry, "shape", where), read_dtype(entry, where), {}};
    tensors.push_back(mapped_tensor(name, outline.shape, {file, locate(outline, entry, data, where), outline.dtype}));
  }
  return tensors;
}

std::vector<StoredTensor> read_sharded_safetensors(const fs::path& index) {
  const json weight_map = parse_json_object(read_text(index), index.string()).value("weight_map", json());
  require(weight_map.is_object(), "{} has no weight_map", index.string());
  std::set<std::string> shards;
  for (const json& shard : weight_map) {
    require(shard.is_string() && shard.get<std::string>().find('/') == std::string::npos,
            "{}: the shard {:.80} is not the name of a file in this folder", index.string(), shard.dump());
    shards.insert(shard.get<std::string>());
  }
  std::vector<StoredTensor> tensors;
  for (const std::string& shard : shards) {
    for (StoredTensor& tensor : read_safetensors(index.parent_path() / shard)) tensors.push_back(std::move(tensor));
  }
  return tensors;
}

void write_safetensors(const fs::path& path, std::vector<StoredTensor> tensors) {
  // With wide types first, after a padded header, every tensor is aligned.
  std::ranges::sort(tensors, [](const StoredTensor& a, const StoredTensor& b) {
    return size_of(a.dtype) != size_of(b.dtype) ? size_of(a.dtype) > size_of(b.dtype) : a.name < b.name;
  });
  AtomicFile file(path);
  file.write(format_header(tensors));
  for (const StoredTensor& tensor : tensors) write_elements(file, tensor);
  file.commit();
}

Shards split_into_shards(std::vector<StoredTensor> tensors, Index shard_bytes) {
  std::ranges::sort(tensors, {}, &StoredTensor::name);
  std::vector<std::vector<StoredTensor>> parts(1);
  Index filled = 0;
  for (StoredTensor& tensor : tensors) {
    if (!parts.back().empty() && filled + byte_count(tensor) > shard_bytes) {
      parts.emplace_back();
      filled = 0;
    }
    filled += byte_count(tensor);
    parts.back().push_back(std::move(tensor));
  }
  if (parts.size() == 1) return {{kWeightsFile, parts.front()}};
  Shards shards;
  for (std::size_t i = 0; i < parts.size(); ++i) {
    shards[fmt::format("model-{:05}-of-{:05}.safetensors", i + 1, parts.size())] = std::move(parts[i]);
  }
  return shards;
}

std::string format_shard_index(const Shards& shards) {
  json index;
  Index total = 0;
  for (const auto& [file, tensors] : shards) {
    for (const StoredTensor& tensor : tensors) {
      index["weight_map"][tensor.name] = file;
      total += byte_count(tensor);
    }
  }
  index["metadata"]["total_size"] = total;
  return index.dump(2) + "\n";
}

}  // namespace spantrain
