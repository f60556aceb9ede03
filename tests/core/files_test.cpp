#include "core/files.h"

#include <doctest/doctest.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <set>

#include "core/error.h"
#include "tests/support/files.h"
#include "tests/support/hardship.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;
using Names = std::set<std::string>;

Names names_in(const fs::path& folder) {
  Names names;
  for (const auto& entry : fs::directory_iterator(folder)) names.insert(entry.path().filename());
  return names;
}

void write_output(const fs::path& folder, const Names& names, const std::string& text, bool fail = false) {
  write_folder(folder, {"marker", {"a", "b"}}, [&](const fs::path& temporary) {
    for (const std::string& name : names) write_file(temporary / name, text);
    ensure(!fail, "stopped");
  });
}

TEST_CASE("a file appears only on commit, and an abandoned one leaves nothing") {
  const testing::ScratchFolder scratch;
  const fs::path old = scratch.write("old", "before");
  for (const fs::path& path : {old, scratch / "new/folder/file"}) AtomicFile(path).write("after");
  CHECK(names_in(scratch.path()) == Names{"old"});

  AtomicFile file(old);
  file.write("af");
  file.write("ter");
  CHECK(is_partial(file.temporary_path()));
  CHECK(read_bytes(old) == "before");
  file.commit();
  CHECK(read_bytes(old) == "after");
  CHECK(names_in(scratch.path()) == Names{"old"});
}

TEST_CASE("writing goes through links and into pipes, and replaces neither") {
  const testing::ScratchFolder scratch;
  fs::create_symlink(scratch.write("real", "before"), scratch / "link");
  write_file(scratch / "link", "after");
  CHECK(fs::is_symlink(scratch / "link"));
  CHECK(read_bytes(scratch / "real") == "after");

  REQUIRE(mkfifo((scratch / "pipe").c_str(), 0600) == 0);
  const int reader = open((scratch / "pipe").c_str(), O_RDONLY | O_NONBLOCK);
  write_file(scratch / "pipe", "abc");
  std::string received(3, ' ');
  CHECK(read(reader, received.data(), 3) == 3);
  close(reader);
  CHECK(received == "abc");
  CHECK(fs::is_fifo(scratch / "pipe"));
  CHECK_THROWS_AS(read_bytes(scratch / "pipe"), InputError);
}

TEST_CASE("paths that cannot be used are bad input") {
  const testing::ScratchFolder scratch;
  const fs::path file = scratch.write("file", "");
  CHECK(read_bytes(file).empty());
  CHECK_THROWS_AS(write_file(scratch.path(), "x"), InputError);
  CHECK_THROWS_AS(write_file(file / "below", "x"), InputError);
  CHECK_THROWS_AS(write_output(file, {"marker"}, "x"), InputError);
  CHECK_THROWS_WITH_AS(read_bytes(scratch / "absent"), doctest::Contains("absent"), InputError);
}

TEST_CASE("an output folder replaces an earlier output and keeps the user's files") {
  const testing::ScratchFolder scratch;
  const fs::path out = scratch / "deep/out/";
  CHECK_THROWS_AS(write_output(out, {"marker"}, "0", true), Error);
  CHECK(names_in(scratch.path()).empty());

  write_output(out, {"marker", "a", "b"}, "1");
  scratch.write("deep/out/notes", "mine");
  CHECK_THROWS_AS(write_output(out, {"marker", "a"}, "2", true), Error);
  CHECK(names_in(out) == Names{"marker", "a", "b", "notes"});
  CHECK(read_bytes(out / "a") == "1");

  write_output(out, {"marker", "a"}, "3");
  CHECK(names_in(out) == Names{"marker", "a", "notes"});
  CHECK(read_bytes(out / "a") == "3");
}

TEST_CASE("an output never overwrites a file that is not from an earlier one") {
  const testing::ScratchFolder scratch;
  const fs::path mine = scratch.write("out/b", "mine");
  CHECK_THROWS_AS(write_output(scratch / "out", {"marker", "a"}, "x"), InputError);
  CHECK(names_in(scratch / "out") == Names{"b"});
  CHECK(read_bytes(mine) == "mine");
}

TEST_CASE("a folder that holds only an earlier output is exchanged whole, and keeps its permissions") {
  const testing::ScratchFolder scratch;
  const fs::path out = scratch / "out";
  write_output(out, {"marker", "a", "b"}, "1");
  fs::permissions(out, fs::perms::owner_all);
  write_output(out, {"marker", "a"}, "2");
  CHECK(names_in(scratch.path()) == Names{"out"});
  CHECK(names_in(out) == Names{"marker", "a"});
  CHECK(read_bytes(out / "a") == "2");
  CHECK(fs::status(out).permissions() == fs::perms::owner_all);

  scratch.write("out/b/mine", "");
  CHECK_THROWS_AS(write_output(out, {"marker", "a"}, "3"), InputError);
  CHECK(fs::exists(out / "b/mine"));
}

TEST_CASE("an output that fails among its last renames puts the earlier one back") {
  const testing::ScratchFolder scratch;
  const auto write = [&](const Names& names, const char* text) {
    write_folder(scratch / "out", {"marker", {"a", "locked/b"}}, [&](const fs::path& temporary) {
      for (const std::string& name : names) write_file(temporary / name, text);
    });
  };
  write({"marker", "a"}, "1");
  fs::create_directory(scratch / "out/locked");
  fs::permissions(scratch / "out/locked", fs::perms::owner_read | fs::perms::owner_exec);
  testing::with_permissions_in_force([&] { CHECK_THROWS_AS(write({"marker", "a", "locked/b"}, "2"), Error); });
  CHECK(names_in(scratch / "out") == Names{"marker", "a", "locked"});
  for (const char* name : {"marker", "a"}) CHECK(read_bytes(scratch / "out" / name) == "1");
}

TEST_CASE("a signal leaves nothing of an output, and what a kill leaves goes with the next one") {
  const testing::ScratchFolder scratch;
  const fs::path out = scratch / "out";
  write_output(out, {"marker", "a"}, "1");
  for (const int signal : {SIGTERM, SIGKILL}) {
    if (fork() == 0) {
      std::signal(SIGTERM, SIG_DFL);
      write_folder(out, {"marker", {"a"}}, [signal](const fs::path& temporary) {
        write_file(temporary / "marker", "2");
        std::raise(signal);
        write_file(temporary / "a", "2");
      });
      _exit(0);
    }
    int status = 0;
    wait(&status);
    CHECK(WTERMSIG(status) == signal);
    CHECK(read_bytes(out / "marker") == "1");
    CHECK(names_in(out).size() == (signal == SIGKILL ? 3 : 2));
  }
  write_folder(out, {"marker", {"a"}}, [&](const fs::path& temporary) {
    write_file(temporary / "marker", "3");
    CHECK(names_in(out) == Names{"marker", "a", temporary.filename()});
    remove_partials(out);
    CHECK(fs::exists(temporary / "marker"));
  });
  CHECK(names_in(out) == Names{"marker"});
}

TEST_CASE("a file that cannot grow stays as it was") {
  const testing::ScratchFolder scratch;
  GrowingFile file(scratch.write("file", "{a}"));
  file.append(", b}", "}");
  bool failed = false;
  try {
    const testing::FileSizeLimit limit(8);
    file.append(", too long}", "}");
  } catch (const Error&) {
    failed = true;
  }
  CHECK(failed);
  file.append("!");
  CHECK(read_bytes(scratch / "file") == "{a, b}!");
}

TEST_CASE("a released part of a mapped file is still readable") {
  const testing::ScratchFolder scratch;
  const std::string text = std::string(10000, 'x') + "end";
  const MappedFile file(scratch.write("file", text));
  file.release(file.bytes().substr(5000));
  CHECK(file.bytes() == text);
}

}  // namespace
}  // namespace spantrain
