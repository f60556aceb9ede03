#include "trainer/run/run_lock.h"

#include <doctest/doctest.h>

#include <fstream>
#include <optional>

#include "core/files.h"
#include "core/text.h"
#include "tests/support/files.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;
using doctest::Contains;

constexpr LockTimes kImpatient{.beat = std::chrono::milliseconds(1), .silence = std::chrono::milliseconds(1)};
constexpr LockTimes kPatient{.beat = std::chrono::milliseconds(1), .silence = std::chrono::hours(1)};

struct Locked {
  Locked() { first.take(); }

  // Changes one byte of a line in place, as if the lock were another process's.
  void alter_line(int number) const {
    const std::string text = read_bytes(file);
    const std::vector<std::string_view> lines = split(text, "\n");
    std::fstream(file).seekp(lines.at(number).data() - text.data()) << '?';
  }

  testing::ScratchFolder folder;
  fs::path file = folder / ".lock-1";
  RunLock first{folder.path(), kPatient};
};

TEST_CASE_FIXTURE(Locked, "a job of this machine holds its folder while it lives, but not a copy of it") {
  CHECK_THROWS_WITH_AS(RunLock(folder.path(), kPatient), Contains("another job is training"), InputError);
  const testing::ScratchFolder copy;
  fs::copy(folder.path(), copy.path());
  RunLock(copy.path(), kPatient).take();
  CHECK(fs::is_empty(copy.path()));
  CHECK_NOTHROW(first.ensure_held());
}

TEST_CASE_FIXTURE(Locked, "a later process with a dead job's id does not block the folder") {
  alter_line(2);
  CHECK_NOTHROW(RunLock(folder.path(), kPatient).take());
}

TEST_CASE_FIXTURE(Locked, "a job of another machine holds its folder while its lock keeps changing") {
  alter_line(3);
  CHECK_THROWS_WITH_AS(RunLock(folder.path(), kPatient), Contains("another job is training"), InputError);
}

TEST_CASE("of the jobs that find a silent lock, or none, only the first takes the folder") {
  const testing::ScratchFolder folder;
  SUBCASE("none") {}
  SUBCASE("of another machine") { folder.write(".lock-7", "node12\n4321\n99\nanother boot\n5\n1000\n"); }
  SUBCASE("cut short by a kill") { folder.write(".lock-7", ""); }
  RunLock first(folder.path(), kImpatient);
  {
    RunLock second(folder.path(), kImpatient);
    first.take();
    CHECK_THROWS_WITH_AS(second.take(), Contains("has just started"), InputError);
  }
  CHECK_NOTHROW(first.ensure_held());
  CHECK(!fs::exists(folder / ".lock-7"));
}

TEST_CASE("a job that was taken for dead learns of it, and leaves its successor's lock alone") {
  const testing::ScratchFolder folder;
  std::optional<RunLock> stalled(folder.path());
  stalled->take();
  fs::remove(folder / ".lock-1");
  CHECK_THROWS_WITH_AS(stalled->ensure_held(), Contains("taken it over"), Error);
  folder.write(".lock-1", "node12\n4321\n");
  CHECK_THROWS_AS(stalled->ensure_held(), Error);
  stalled.reset();
  CHECK(fs::exists(folder / ".lock-1"));
}

}  // namespace
}  // namespace spantrain
