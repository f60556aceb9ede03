#include "inference/session_file.h"

#include <zlib.h>

#include <algorithm>
#include <cstring>

#include "checkpoints/config_json.h"
#include "checkpoints/half_floats.h"
#include "checkpoints/json_object.h"
#include "checkpoints/stored_tensor.h"

namespace spantrain::inline inference {
namespace {

constexpr std::string_view kSessionOpening = "spantrain session\n";
using HeaderSize = std::uint64_t;
using Crc32 = std::uint32_t;

template <class Element>
std::string_view raw_bytes(const Element* elements, std::size_t count) {
  return {reinterpret_cast<const char*>(elements), count * sizeof(Element)};
}

template <class Number>
Number number_at(std::string_view bytes) {
  Number number = 0;
  std::memcpy(&number, bytes.data(), sizeof number);
  return number;
}

Crc32 extended(Crc32 checksum, std::string_view bytes) {
  return bytes.empty() ? checksum : crc32_z(checksum, reinterpret_cast<const Bytef*>(bytes.data()), bytes.size());
}

// Whole rows, few enough that a copy on the host is small.
std::vector<Tensor> row_pieces(const Tensor& tensor) {
  const Index rows = std::max<Index>((Index{1} << 22) / std::max<Index>(tensor.columns(), 1), 1);
  std::vector<Tensor> pieces;
  for (Index first = 0; first < tensor.rows(); first += rows)
    pieces.push_back(tensor.slice_rows({first, std::min(first + rows, tensor.rows())}));
  return pieces;
}

// In the order of the file.
std::vector<Tensor> stored_tensors(const StateTensors& state, std::span<const Snapshot> snapshots) {
  std::vector<Tensor> all = state.caches;
  all.insert(all.end(), state.recurrent.begin(), state.recurrent.end());
  for (const Snapshot& snapshot : snapshots) all.insert(all.end(), snapshot.tensors.begin(), snapshot.tensors.end());
  return all;
}

nlohmann::json session_header(const Session& session, const ModelIdentity& identity, std::span<const Tensor> tensors) {
  const SessionHistory& history = session.history();
  const bool is_exact = session.options().reuse == Reuse::exact;
  nlohmann::json header = {{"version", kSessionVersion},
                           {"config", identity.config},
                           {"precision", name_of(identity.precision)},
                           {"weights_crc32", identity.weights_checksum},
                           {"tokens", history.tokens},
                           {"chunk", session.options().prefill_chunk},
                           {"exact_length", is_exact ? history.exact_length : 0},
                           {"snapshots", nlohmann::json::array()},
                           {"tensors", nlohmann::json::array()}};
  for (const Snapshot& snapshot : history.snapshots)
    header["snapshots"].push_back({{"length", snapshot.length}, {"pinned", snapshot.pinned}});
  for (const Tensor& tensor : tensors)
    header["tensors"].push_back({{"dtype", name_of(tensor.dtype())}, {"shape", {tensor.rows(), tensor.columns()}}});
  return header;
}

// The first key whose values differ. Both are written anew, since another release may have spelt a config otherwise.
std::optional<std::string> config_difference(std::string_view saved, std::string_view own, std::string_view where) {
  const auto keys_of = [where](std::string_view text) {
    ModelConfig config = parse_config(text, where);
    config.end_tokens = {0};  // No state depends on them.
    return parse_json_object(format_config(config), where);
  };
  const nlohmann::json before = keys_of(saved);
  const nlohmann::json now = keys_of(own);
  nlohmann::json both = before;
  both.update(now);
  for (const auto& item : both.items()) {
    const nlohmann::json was = before.value(item.key(), nlohmann::json());
    const nlohmann::json is = now.value(item.key(), nlohmann::json());
    if (was != is) return fmt::format("{} was {:.60} and is now {:.60}", item.key(), was.dump(), is.dump());
  }
  return std::nullopt;
}

}  // namespace

ModelIdentity identity_of(Model& model) {
  std::vector<Parameter*> parameters = model.parameters();
  std::ranges::sort(parameters, {}, &Parameter::name);
  Crc32 checksum = 0;
  for (const Parameter* parameter : parameters) {
    for (const Tensor& piece : row_pieces(parameter->variable.value)) {
      const std::vector<float> values = piece.download();
      checksum = extended(checksum, raw_bytes(values.data(), values.size()));
    }
  }
  return {format_config(model.config()), model.tuning().precision, checksum};
}

void save_session(const std::filesystem::path& path, const Session& session, const ModelIdentity& identity,
                  const nlohmann::json& notes) {
  const std::vector<Tensor> tensors = stored_tensors(session.tensors(session.length()), session.history().snapshots);
  nlohmann::json header = session_header(session, identity, tensors);
  header["notes"] = notes;
  const std::string text = header.dump();
  const HeaderSize size = text.size();

  AtomicFile file(path);
  Crc32 checksum = 0;
  const auto write = [&](std::string_view bytes) {
    checksum = extended(checksum, bytes);
    file.write(bytes);
  };
  write(kSessionOpening);
  write(raw_bytes(&size, 1));
  write(text);
  for (const Tensor& tensor : tensors) {
    for (const Tensor& piece : row_pieces(tensor)) {
      std::vector<float> values = piece.download();
      write(piece.dtype() == DType::bf16 ? raw_bytes(narrow_to_bf16(values).data(), values.size())
                                         : raw_bytes(values.data(), values.size()));
    }
  }
  file.write(raw_bytes(&checksum, 1));
  file.commit();
}

SessionFile::SessionFile(const std::filesystem::path& path)
    : name_(path.string()), file_(std::make_shared<const MappedFile>(path)) {
  std::string_view bytes = file_->bytes();
  require(bytes.starts_with(kSessionOpening), "{} is not a spantrain session file; name another file", name_);
  const std::size_t header_start = kSessionOpening.size() + sizeof(HeaderSize);
  const std::string_view checked = bytes.substr(0, bytes.size() - sizeof(Crc32));
  require(checked.size() >= header_start &&
              MappedElements{file_, checked}.checksum() == number_at<Crc32>(bytes.substr(checked.size())),
          "{} is damaged or cut short: its checksum does not match; delete it, or name another file", name_);

  const auto size = number_at<HeaderSize>(checked.substr(kSessionOpening.size()));
  bytes = checked.substr(header_start);
  require(size <= bytes.size(), "{} is damaged: its header is larger than the file", name_);
  header_ = parse_json_object(bytes.substr(0, size), name_);
  data_ = bytes.substr(size);
  const std::optional<Index> version = as_count(header_["version"]);
  require(version > 0, "{} is damaged: its header has no version", name_);
  require(version <= kSessionVersion, "{} has version {}, and this spantrain reads up to {}; use a newer release",
          name_, *version, kSessionVersion);
  header_.emplace("notes", nullptr);
}

void SessionFile::check_identity(const ModelIdentity& identity) const {
  constexpr std::string_view kAdvice = "use the model and the --set flags that it was saved with, or name another file";
  const auto precision = header_.at("precision").get<std::string>();
  if (const auto difference = config_difference(header_.at("config").get<std::string>(), identity.config, name_))
    throw InputError("{} was saved with another model or other settings: {}; {}", name_, *difference, kAdvice);
  require(precision == name_of(identity.precision), "{} was saved in {:.20}, and the model is in {}; {}", name_,
          precision, name_of(identity.precision), kAdvice);
  require(header_.at("weights_crc32") == identity.weights_checksum, "{} was saved with other weights; {}", name_,
          kAdvice);
}

// The snapshots have no tensors yet.
SessionHistory SessionFile::read_history(const Model& model, const SessionOptions& options) const {
  const auto count_within = [this](const nlohmann::json& value, Index least, Index most, const char* what) {
    const Index count = as_count(value).value_or(-1);
    require(count >= least && count <= most, "{} is damaged: its header has {:.40} as {}", name_, value.dump(), what);
    return count;
  };
  SessionHistory history;
  for (const nlohmann::json& token : header_.at("tokens"))
    history.tokens.push_back(count_within(token, 0, model.config().vocab_size - 1, "a token"));
  const Index length = std::ssize(history.tokens);
  if (header_.at("chunk") == options.prefill_chunk)
    history.exact_length = count_within(header_.at("exact_length"), 0, length, "the exact length");
  require(std::ssize(header_.at("snapshots")) <= Session::kMostSnapshots, "{} is damaged: it has too many snapshots",
          name_);
  Index previous = 0;
  for (const nlohmann::json& snapshot : header_.at("snapshots")) {
    previous = count_within(snapshot.at("length"), previous + 1, length, "a snapshot's length");
    history.snapshots.push_back({previous, {}, snapshot.at("pinned").get<bool>()});
  }
  return history;
}

Session SessionFile::load(const Model& model, const ModelIdentity& identity, const SessionOptions& options,
                          Index more_tokens) const try {
  check_identity(identity);
  SessionHistory history = read_history(model, options);
  const Index length = std::ssize(history.tokens);
  Session session(model, options, length + more_tokens);
  const StateTensors state = session.tensors(length);
  for (Snapshot& snapshot : history.snapshots) {
    for (const Tensor& like : state.recurrent)
      snapshot.tensors.emplace_back(like.rows(), like.columns(), like.dtype(), like.device(), Purpose::cache);
  }

  const std::vector<Tensor> tensors = stored_tensors(state, history.snapshots);
  const nlohmann::json& entries = header_.at("tensors");
  const auto require_fit = [this](bool fits) {
    require(fits, "{} is damaged: its tensors do not fit the model", name_);
  };
  require_fit(entries.size() == tensors.size());
  std::string_view rest = data_;
  for (std::size_t i = 0; i < tensors.size(); ++i) {
    // The type of a cache depends on the device, so it may differ from the file's.
    const std::optional<DType> dtype = float_type_named(entries.at(i).at("dtype").get<std::string>());
    require_fit(dtype && entries.at(i).at("shape") == nlohmann::json{tensors[i].rows(), tensors[i].columns()} &&
                tensors[i].size() * size_of(*dtype) <= std::ssize(rest));
    for (const Tensor& piece : row_pieces(tensors[i])) {
      const std::string_view bytes = rest.substr(0, piece.size() * size_of(*dtype));
      piece.upload(mapped_tensor(name_, {piece.size()}, {file_, bytes, *dtype}).values());
      rest.remove_prefix(bytes.size());
    }
  }
  require_fit(rest.empty());
  session.restore(std::move(history));
  return session;
} catch (const nlohmann::json::exception& error) {
  throw InputError("{} is damaged: its header is wrong ({})", name_, error.what());
}

}  // namespace spantrain::inline inference
