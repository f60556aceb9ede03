#include "tests/support/files.h"

#include <cstdlib>
#include <fstream>

#include "core/error.h"
#include "tests/support/skip.h"

namespace spantrain::testing {

namespace fs = std::filesystem;

ScratchFolder::ScratchFolder() {
  std::string name = fs::temp_directory_path() / "spantrain-test-XXXXXX";
  ensure(mkdtemp(name.data()) != nullptr, "cannot make {}", name);
  path_ = name;
}

ScratchFolder::~ScratchFolder() {
  std::error_code ignored;
  fs::remove_all(path_, ignored);
}

fs::path ScratchFolder::write(const fs::path& name, std::string_view bytes) const {
  fs::path file = path_ / name;
  fs::create_directories(file.parent_path());
  std::ofstream(file, std::ios::binary) << bytes;
  return file;
}

std::optional<fs::path> outside_file(const fs::path& name) {
  const char* root = std::getenv("SPANTRAIN_TEST_DATA");
  if (root != nullptr && fs::exists(root / name)) return root / name;
  skip_test(name.string() + " under SPANTRAIN_TEST_DATA", root != nullptr);
  return std::nullopt;
}

}  // namespace spantrain::testing
