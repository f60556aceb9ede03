#include "checkpoints/checkpoint.h"

#include <cmath>
#include <memory>
#include <nlohmann/json.hpp>

#include "checkpoints/checksum.h"
#include "checkpoints/config_json.h"
#include "checkpoints/hdf5_file.h"
#include "checkpoints/json_object.h"
#include "checkpoints/source_files.h"
#include "checkpoints/tensor_names.h"
#include "core/files.h"

namespace spantrain::inline checkpoints {
namespace {

namespace fs = std::filesystem;
using nlohmann::json;
using Reader = std::shared_ptr<const Hdf5Reader>;

constexpr const char* kRoot = "/";
constexpr const char* kWeights = "weights";
constexpr const char* kFirstMoments = "adamw/first_moment";
constexpr const char* kSecondMoments = "adamw/second_moment";
constexpr const char* kFiles = "files";
constexpr const char* kLargeFiles = "large_files";
constexpr const char* kSearchNames = "search_names";

std::string in(const char* group, std::string_view name) { return fmt::format("{}/{}", group, name); }

void write_tensor(Hdf5Writer& file, const char* group, const StoredTensor& tensor) {
  file.write_floats(in(group, tensor.name), tensor.shape, tensor.values());
}

void write_base(Hdf5Writer& file, const Base& base, const fs::path& checkpoint_folder) {
  if (base.entries.empty()) return;
  json tensors;
  for (const auto& [name, entry] : base.entries) {
    tensors[name] = {
        {"shape", entry.tensor.shape}, {"export_dtype", name_of(entry.tensor.dtype)}, {"crc32", entry.checksum}};
  }
  file.write_text("base/tensors", tensors.dump());
  file.write_text("base/path", base.folder.string());
  file.write_text("base/relative_path", base.folder.lexically_relative(checkpoint_folder).string());
}

void write_extras(Hdf5Writer& file, const ModelExtras& extras) {
  file.write_text("source_config", extras.source_config);
  file.write_text("tokenizer", extras.tokenizer);
  for (const auto& [name, text] : extras.files) file.write_text(in(kFiles, name), text);
  for (const std::string& name : extras.large_files) file.write_text(in(kLargeFiles, name), "");
  if (!extras.large_files.empty()) file.write_text("source_folder", extras.source_folder.string());
  for (const auto& [ours, theirs] : extras.search_names) file.write_text(in(kSearchNames, ours), theirs);
}

void write_model(Hdf5Writer& file, const StoredModel& model) {
  file.write_text("config", format_config(model.config));
  file.write_floats("lora_scale", {}, std::vector{static_cast<float>(model.lora_scale)});
  write_extras(file, model.extras);
  for (const auto* tensors : {&model.weights, &model.extras.passthrough}) {
    for (const StoredTensor& tensor : *tensors) {
      if (model.extras.base.entries.contains(tensor.name)) continue;
      write_tensor(file, kWeights, tensor);
      file.write_attribute(in(kWeights, tensor.name), "export_dtype", name_of(tensor.dtype));
    }
  }
}

void write_contents(Hdf5Writer& file, const Checkpoint& checkpoint) {
  file.write_attribute(kRoot, "format_version", kCheckpointVersion);
  file.write_attribute(kRoot, "step", checkpoint.step);
  file.write_attribute(kRoot, "stage", checkpoint.stage);
  file.write_attribute(kRoot, "samples", checkpoint.samples);
  file.write_text("recipe", checkpoint.recipe);
  file.write_text("trainer_state", checkpoint.trainer_state);
  write_model(file, checkpoint.model);
  for (const StoredMoments& moments : checkpoint.moments) {
    write_tensor(file, kFirstMoments, moments.first);
    write_tensor(file, kSecondMoments, moments.second);
    file.write_attribute(in(kFirstMoments, moments.first.name), "updates", moments.updates);
  }
}

StoredTensor read_tensor(const Reader& file, const char* group, const std::string& name) {
  const std::string path = in(group, name);
  return {name, file->shape(path), DType::fp32, [file, path] { return file->read_floats(path); }};
}

DType read_export_dtype(const std::string& tensor, const std::string& text) {
  const std::optional<DType> dtype = float_type_named(text);
  if (!dtype) throw Error("{} has an unknown export_dtype", tensor);
  return *dtype;
}

Base read_base(const Reader& file, const fs::path& checkpoint_folder) {
  Base base;
  const std::string text = file->read_text("base/tensors");
  if (text.empty()) return base;
  base.folder = file->read_text("base/path");
  base.moved_with_run = (checkpoint_folder / file->read_text("base/relative_path")).lexically_normal();
  const json tensors = parse_json_object(text, "its list of base tensors");
  for (const auto& item : tensors.items()) {
    const std::string& name = item.key();
    const json& entry = item.value();
    const auto unattached = [name]() -> std::vector<float> { throw Error("the base that holds {} is not open", name); };
    base.entries[name] = {{name, entry.at("shape").get<std::vector<Index>>(),
                           read_export_dtype(name, entry.at("export_dtype").get<std::string>()), unattached},
                          entry.at("crc32").get<std::uint32_t>()};
  }
  return base;
}

// An export writes these, so none may lead out of its folder.
std::vector<std::string> list_files(const Reader& file, const char* group) {
  std::vector<std::string> names = file->list(group);
  for (const std::string& name : names) ensure(is_plain_path(name), "it holds a file with the name {}", name);
  return names;
}

ModelExtras read_extras(const Reader& file) {
  ModelExtras extras;
  extras.source_config = file->read_text("source_config");
  extras.tokenizer = file->read_text("tokenizer");
  for (const std::string& name : list_files(file, kFiles)) extras.files[name] = file->read_text(in(kFiles, name));
  extras.large_files = list_files(file, kLargeFiles);
  extras.source_folder = file->read_text("source_folder");
  for (const std::string& name : file->list(kSearchNames))
    extras.search_names[name] = file->read_text(in(kSearchNames, name));
  return extras;
}

StoredModel read_model(const Reader& file, Index version, const fs::path& checkpoint_folder) {
  StoredModel model;
  model.config = parse_config(file->read_text("config"), "its config");
  if (version >= 2) model.lora_scale = file->read_floats("lora_scale").at(0);
  ensure(std::isfinite(model.lora_scale), "its lora_scale is not finite");
  model.extras = read_extras(file);
  model.extras.base = read_base(file, checkpoint_folder);
  const auto add = [&](const StoredTensor& tensor) {
    model.extras.dtypes[tensor.name] = tensor.dtype;
    (is_passthrough(tensor.name) ? model.extras.passthrough : model.weights).push_back(tensor);
  };
  for (const auto& entry : model.extras.base.entries) add(entry.second.tensor);
  for (const std::string& name : file->list(kWeights)) {
    StoredTensor tensor = read_tensor(file, kWeights, name);
    tensor.dtype = read_export_dtype(name, file->text_attribute(in(kWeights, name), "export_dtype"));
    add(tensor);
  }
  return model;
}

Index read_counter(const Reader& file, const std::string& owner, const char* name) {
  const Index count = file->number_attribute(owner, name);
  ensure(count >= 0 && count < Index{1} << 56, "its counter '{}' is out of range: {}", name, count);
  return count;
}

StoredMoments read_moments(const Reader& file, const std::string& name) {
  StoredMoments moments{read_tensor(file, kFirstMoments, name), read_tensor(file, kSecondMoments, name),
                        read_counter(file, in(kFirstMoments, name), "updates")};
  const std::vector<Index> shape = file->shape(in(kWeights, name));
  ensure(moments.first.shape == shape && moments.second.shape == shape, "the moments of {} have another shape", name);
  return moments;
}

Checkpoint read_contents(const Reader& file, const fs::path& folder) {
  const Index version = read_counter(file, kRoot, "format_version");
  ensure(version <= kCheckpointVersion,
         "its format is version {}, and this program knows up to {}; use a newer spantrain", version,
         kCheckpointVersion);
  Checkpoint checkpoint;
  checkpoint.version = version;
  checkpoint.step = read_counter(file, kRoot, "step");
  checkpoint.stage = read_counter(file, kRoot, "stage");
  checkpoint.samples = read_counter(file, kRoot, "samples");
  checkpoint.recipe = file->read_text("recipe");
  checkpoint.trainer_state = file->read_text("trainer_state");
  checkpoint.model = read_model(file, version, folder);
  for (const std::string& name : file->list(kFirstMoments)) checkpoint.moments.push_back(read_moments(file, name));
  return checkpoint;
}

fs::path folder_of(const fs::path& file) { return fs::weakly_canonical(fs::absolute(file)).parent_path(); }

}  // namespace

void write_checkpoint(const std::filesystem::path& path, const Checkpoint& checkpoint) {
  AtomicFile out(path);
  try {
    Hdf5Writer file(out.temporary_path(), kChecksumHeaderBytes);
    write_contents(file, checkpoint);
    write_base(file, checkpoint.model.extras.base, folder_of(path));
    file.close();
  } catch (const Error& error) {
    throw Error("cannot write {}: {}", path.string(), error.what());
  }
  out.write(checksum_header_of(out.temporary_path()));
  out.commit();
}

Checkpoint read_checkpoint(const std::filesystem::path& path) {
  verify_checksum(path);
  Checkpoint checkpoint;
  try {
    checkpoint = read_contents(std::make_shared<const Hdf5Reader>(path), folder_of(path));
  } catch (const std::exception& error) {
    throw InputError("cannot read {}: {}", path.string(), error.what());
  }
  checkpoint.model.path = path;
  check_weights(checkpoint.model);
  return checkpoint;
}

}  // namespace spantrain::inline checkpoints
