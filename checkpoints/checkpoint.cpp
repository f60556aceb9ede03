#include "checkpoints/checkpoint.h"

#include <memory>

#include "checkpoints/config_json.h"
#include "checkpoints/hdf5_file.h"
#include "checkpoints/seal.h"
#include "core/files.h"

namespace spantrain {
namespace {

using Reader = std::shared_ptr<const Hdf5Reader>;

constexpr const char* kRoot = "/";
constexpr const char* kWeights = "weights";
constexpr const char* kFirstMoments = "adamw/first_moment";
constexpr const char* kSecondMoments = "adamw/second_moment";
constexpr const char* kFiles = "files";

std::string in(const char* group, std::string_view name) { return fmt::format("{}/{}", group, name); }

void write_tensor(Hdf5Writer& file, const char* group, const StoredTensor& tensor) {
  file.write_floats(in(group, tensor.name), tensor.shape, tensor.values());
}

void write_model(Hdf5Writer& file, const StoredModel& model) {
  file.write_text("config", format_config(model.config));
  file.write_text("source_config", model.extras.source_config);
  file.write_text("tokenizer", model.extras.tokenizer);
  for (const auto& [name, text] : model.extras.files) file.write_text(in(kFiles, name), text);
  for (const StoredTensor& tensor : model.weights) {
    write_tensor(file, kWeights, tensor);
    file.write_attribute(in(kWeights, tensor.name), "export_dtype", name_of(tensor.dtype));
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

StoredModel read_model(const Reader& file) {
  StoredModel model;
  model.config = parse_config(file->read_text("config"), "its config");
  model.extras.source_config = file->read_text("source_config");
  model.extras.tokenizer = file->read_text("tokenizer");
  for (const char* name : kCompanionFiles) {
    if (std::string text = file->read_text(in(kFiles, name)); !text.empty()) model.extras.files[name] = std::move(text);
  }
  for (const std::string& name : file->list(kWeights)) {
    StoredTensor& tensor = model.weights.emplace_back(read_tensor(file, kWeights, name));
    const std::optional<DType> dtype = float_type_named(file->text_attribute(in(kWeights, name), "export_dtype"));
    if (!dtype) throw Error("{} has an unknown export_dtype", name);
    tensor.dtype = *dtype;
    model.extras.dtypes[name] = tensor.dtype;
  }
  return model;
}

StoredMoments read_moments(const Reader& file, const std::string& name) {
  StoredMoments moments{read_tensor(file, kFirstMoments, name), read_tensor(file, kSecondMoments, name),
                        file->number_attribute(in(kFirstMoments, name), "updates")};
  const std::vector<Index> shape = file->shape(in(kWeights, name));
  ensure(moments.first.shape == shape && moments.second.shape == shape, "the moments of {} have another shape", name);
  return moments;
}

Checkpoint read_contents(const Reader& file) {
  const Index version = file->number_attribute(kRoot, "format_version");
  ensure(version <= kCheckpointVersion,
         "its format is version {}, and this program knows up to {}; use a newer spantrain", version,
         kCheckpointVersion);
  Checkpoint checkpoint;
  checkpoint.version = version;
  checkpoint.step = file->number_attribute(kRoot, "step");
  checkpoint.stage = file->number_attribute(kRoot, "stage");
  checkpoint.samples = file->number_attribute(kRoot, "samples");
  ensure(checkpoint.step >= 0 && checkpoint.stage >= 0 && checkpoint.samples >= 0, "one of its counters is negative");
  checkpoint.recipe = file->read_text("recipe");
  checkpoint.trainer_state = file->read_text("trainer_state");
  checkpoint.model = read_model(file);
  for (const std::string& name : file->list(kFirstMoments)) checkpoint.moments.push_back(read_moments(file, name));
  return checkpoint;
}

}  // namespace

void write_checkpoint(const std::filesystem::path& path, const Checkpoint& checkpoint) {
  AtomicFile out(path);
  try {
    Hdf5Writer file(out.aside(), kSealBytes);
    write_contents(file, checkpoint);
    file.close();
  } catch (const Error& error) {
    throw Error("cannot write {}: {}", path.string(), error.what());
  }
  out.write(seal_of(out.aside()));
  out.commit();
}

Checkpoint read_checkpoint(const std::filesystem::path& path) {
  check_seal(path);
  Checkpoint checkpoint;
  try {
    checkpoint = read_contents(std::make_shared<const Hdf5Reader>(path));
  } catch (const Error& error) {
    throw InputError("cannot read {}: {}", path.string(), error.what());
  }
  checkpoint.model.path = path;
  check_weights(checkpoint.model);
  return checkpoint;
}

}  // namespace spantrain
