#include "checkpoints/safetensors.h"

#include <algorithm>
#include <cstring>
#include <memory>
#include <nlohmann/json.hpp>
#include <set>

#include "checkpoints/half_floats.h"
#include "checkpoints/json_object.h"
#include "core/files.h"
#include "core/paths.h"
#include "core/text.h"
#include "core/wrong_files.h"

namespace spantrain::inline checkpoints {
namespace {

namespace fs = std::filesystem;
using nlohmann::json;

static_assert(std::endian::native == std::endian::little, "safetensors files are little-endian");

constexpr std::size_t kSizeBytes = 8;                  // the file starts with the header's size
constexpr std::uint64_t kLargestHeader = 100'000'000;  // the format's own limit
constexpr std::size_t kMostDimensions = 64;

const char* format_name(DType dtype) { return dtype == DType::fp32 ? "F32" : dtype == DType::bf16 ? "BF16" : "F16"; }

template <class Element>
std::string_view bytes_of(const std::vector<Element>& elements) {
  return {reinterpret_cast<const char*>(elements.data()), elements.size() * sizeof(Element)};
}

Index byte_count(const StoredTensor& tensor) { return element_count(tensor.shape) * size_of(tensor.dtype); }

// For a tensor of bf16 or fp16.
std::vector<std::uint16_t> narrowed(const StoredTensor& tensor) {
  std::vector<float> values = tensor.values();
  const bool is_bf16 = tensor.dtype == DType::bf16;
  std::vector<std::uint16_t> bits = is_bf16 ? narrow_to_bf16(values) : std::vector<std::uint16_t>(values.size());
  for (std::size_t i = 0; i < values.size(); ++i) {
    if (!is_bf16) bits[i] = narrow_to_fp16(values[i]);
    if (std::isinf(is_bf16 ? widen_bf16(bits[i]) : widen_fp16(bits[i])) && std::isfinite(values[i])) {
      throw InputError("the tensor {} holds {}, too large for {}; use a type of a wider range, such as fp32",
                       tensor.name, values[i], name_of(tensor.dtype));
    }
  }
  return bits;
}

void write_elements(AtomicFile& file, const StoredTensor& tensor) {
  if (tensor.mapped && tensor.mapped->dtype == tensor.dtype) {
    tensor.mapped->stream([&](std::string_view piece) { file.write(piece); });
  } else if (tensor.dtype == DType::fp32) {
    file.write(bytes_of(tensor.values()));
  } else {
    file.write(bytes_of(narrowed(tensor)));
  }
}

[[noreturn]] void refuse_other_file(std::string_view file, const std::string& where) {
  const std::string_view start = file.substr(0, 80);
  const bool is_text =
      std::ranges::all_of(start, [](char byte) { return is_space(byte) || (byte >= ' ' && byte <= '~'); });
  if (const auto wrong = in_place_of_download(file))
    throw InputError("{} is not a safetensors file: it is {}", where, *wrong);
  require(file.size() >= kSizeBytes, "{} is cut short: it has only {} bytes", where, file.size());
  require(!is_text, "{} is not a safetensors file, but text, as a failed download leaves: '{}'; download it again",
          where, collapse_spaces(start));
  throw InputError("{} is not a safetensors file: it does not start with a header's size, from 1 to {} bytes", where,
                   kLargestHeader);
}

std::string_view header_of(std::string_view file, const std::string& where) {
  std::uint64_t size = 0;
  if (file.size() >= kSizeBytes) std::memcpy(&size, file.data(), kSizeBytes);
  if (size == 0 || size > kLargestHeader) refuse_other_file(file, where);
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
  require(entry[key].size() <= kMostDimensions, "{} has more than {} numbers in its {}", where, kMostDimensions, key);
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

// With overlapping tensors, a small file could describe a model of any size.
void refuse_overlaps(const std::vector<StoredTensor>& tensors, const std::string& where) {
  std::multimap<const char*, const StoredTensor*> by_start;
  for (const StoredTensor& tensor : tensors) {
    if (!tensor.mapped->bytes.empty()) by_start.emplace(tensor.mapped->bytes.data(), &tensor);
  }
  const StoredTensor* before = nullptr;
  for (const auto& [start, tensor] : by_start) {
    if (before != nullptr && start < before->mapped->bytes.data() + before->mapped->bytes.size())
      throw InputError("{}: the tensors {} and {} overlap", where, before->name, tensor->name);
    before = tensor;
  }
}

bool is_file_name(const std::string& name) {
  return !name.empty() && name != "." && name != ".." &&
         name.find_first_of(std::string_view("/\\\0", 3)) == std::string::npos;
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
  check_model_file(path);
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
  refuse_overlaps(tensors, path.string());
  return tensors;
}

std::vector<StoredTensor> read_sharded_safetensors(const fs::path& index) {
  check_model_file(index);
  const std::string text = read_text(index, LineEnds::unify, Index{128} << 20);
  const json weight_map = parse_json_object(text, index.string()).value("weight_map", json());
  require(weight_map.is_object(), "{} has no weight_map", index.string());
  std::set<std::string> shards;
  for (const json& shard : weight_map) {
    require(shard.is_string() && is_file_name(shard.get<std::string>()),
            "{}: the shard {:.80} is not the name of a file in this folder", index.string(), shard.dump());
    shards.insert(shard.get<std::string>());
  }
  std::vector<StoredTensor> tensors;
  for (const std::string& shard : shards) {
    std::error_code absent;
    require(fs::exists(fs::symlink_status(index.parent_path() / shard, absent)),
            "{} names the shard {:.80}, which is missing; download it, or finish the download", index.string(), shard);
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

}  // namespace spantrain::inline checkpoints
