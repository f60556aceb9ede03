// What needs no server. tests/hub has the rest.
#include <doctest/doctest.h>

#include "checkpoints/hub/cache.h"
#include "checkpoints/hub/download.h"
#include "core/files.h"
#include "tests/support/files.h"
#include "tests/support/hardship.h"

namespace spantrain {
namespace {

// The hash is that of `git hash-object`.
const HubFile kGreeting{6, "ce013625030ba8dba906f756967f9e9ca394464a", "", ""};

void send_greeting(Index first_byte, const BodyReceiver& receive) {
  receive({206, {{"content-range", fmt::format("bytes {}-5/6", first_byte)}}},
          std::string_view("hello\n").substr(first_byte));
}

TEST_CASE("without file locks, a download leaves the bytes of other processes alone") {
  const testing::ScratchFolder folder;
  const auto others = folder.write("blob.incomplete", "hel");
  testing::without_file_locks([&] {
    const BlobLock lock(folder / "blob.lock", "a greeting");
    download_blob(kGreeting, folder / "blob", lock.is_held(), "a greeting", send_greeting);
    CHECK(read_bytes(folder / "blob") == "hello\n");
    CHECK(read_bytes(others) == "hel");
  });
}

TEST_CASE("a full disk ends a download, which then continues from what was written") {
  const testing::ScratchFolder folder;
  folder.write("blob.incomplete", "hel");
  {
    const testing::FileSizeLimit limit(4);
    CHECK_THROWS_WITH(download_blob(kGreeting, folder / "blob", true, "a greeting", send_greeting),
                      doctest::Contains("cannot write"));
  }
  CHECK_FALSE(std::filesystem::exists(folder / "blob"));
  download_blob(kGreeting, folder / "blob", true, "a greeting", [](Index first_byte, const BodyReceiver& receive) {
    CHECK(first_byte == 3);
    send_greeting(first_byte, receive);
  });
  CHECK(read_bytes(folder / "blob") == "hello\n");
}

TEST_CASE("a file that the disk has no room for is not begun") {
  const testing::ScratchFolder folder;
  HubFile huge = kGreeting;
  huge.size = Index{1} << 60;
  CHECK_THROWS_WITH(download_blob(huge, folder / "blob", true, "a greeting", send_greeting),
                    doctest::Contains("make room"));
  CHECK(std::filesystem::is_empty(folder.path()));
}

}  // namespace
}  // namespace spantrain
