// The first bytes of a checkpoint: the file's size and a checksum of all the rest. It is checked before HDF5 sees the
// file, so damage is found wherever it lies, in HDF5's own structures too.
#pragma once

#include <filesystem>
#include <string>

namespace spantrain::inline checkpoints {

inline constexpr std::size_t kChecksumHeaderBytes = 512;

// Computes the header, kChecksumHeaderBytes long, that this file should start with.
std::string checksum_header_of(const std::filesystem::path& path);

// Throws a DamagedCheckpoint that says what is wrong.
void verify_checksum(const std::filesystem::path& path);

}  // namespace spantrain::inline checkpoints
