// Downloads one file. It resumes after an interruption, and verifies the file before giving it its final name.
#pragma once

#include <filesystem>
#include <functional>
#include <string>

#include "checkpoints/hub/http.h"
#include "checkpoints/hub/listing.h"

namespace spantrain::inline checkpoints {

// One attempt to read the file from `first_byte` on.
using FileRequest = std::function<void(Index first_byte, const BodyReceiver& receive)>;

// `blob` appears only once its size and hash are those of `file`. If the caller holds the blob's lock, the bytes so far
// are in BLOB.incomplete, where a later process finds them. `what` names the file in messages.
void download_blob(const HubFile& file, const std::filesystem::path& blob, bool is_locked, const std::string& what,
                   const FileRequest& request);

}  // namespace spantrain::inline checkpoints
