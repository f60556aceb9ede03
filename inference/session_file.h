// Saves a session to a file, and loads it again. docs/formats.md describes the format.
#pragma once

#include <cstdint>
#include <filesystem>
#include <memory>
#include <nlohmann/json.hpp>
#include <string>

#include "core/files.h"
#include "inference/session.h"

namespace spantrain::inline inference {

inline constexpr Index kSessionVersion = 1;

// What a saved state is valid for.
struct ModelIdentity {
  std::string config;  // as config.json, with the attention settings
  DType precision = DType::fp32;
  std::uint32_t weights_checksum = 0;
};

// Reads every weight. The model must not be sharded.
ModelIdentity identity_of(Model& model);

// Atomic. `notes` are the caller's own, such as the text of a conversation.
void save_session(const std::filesystem::path& path, const Session& session, const ModelIdentity& identity,
                  const nlohmann::json& notes);

class SessionFile {
 public:
  // Needs no model. An InputError if the file is not a session, is damaged, or has a later version.
  explicit SessionFile(const std::filesystem::path& path);

  const nlohmann::json& notes() const { return header_.at("notes"); }
  // An InputError if the file was saved with other weights or settings. The session has room for `more_tokens`.
  Session load(const Model& model, const ModelIdentity& identity, const SessionOptions& options,
               Index more_tokens) const;

 private:
  void check_identity(const ModelIdentity& identity) const;
  SessionHistory read_history(const Model& model, const SessionOptions& options) const;

  std::string name_;
  std::shared_ptr<const MappedFile> file_;
  nlohmann::json header_;
  std::string_view data_;
};

}  // namespace spantrain::inline inference
