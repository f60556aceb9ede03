#include "core/text.h"

#include <doctest/doctest.h>

#include "core/utf8.h"
#include "tests/support/files.h"

namespace spantrain {

using namespace std::string_literals;
using doctest::Contains;

TEST_CASE("text reads the same however it was saved") {
  const testing::ScratchFolder folder;
  const std::string clean = "é\n🙂\n";
  for (const std::string& bytes :
       {clean, "\xEF\xBB\xBF" + clean, "é\r\n🙂\r\n"s, "é\r🙂\r"s, "\xFF\xFE\xE9\0\r\0\n\0\x3D\xD8\x42\xDE\n\0"s,
        "\xFE\xFF\0\xE9\0\n\xD8\x3D\xDE\x42\0\n"s}) {
    CHECK(read_text(folder.write("text", bytes)) == clean);
  }
  CHECK(read_text(folder.write("text", "a\r\n\0b"s), LineEnds::keep) == "a\r\n\0b"s);
  CHECK(read_text(folder.write("text", "")).empty());
}

TEST_CASE("a file that is not text is named, with the line and the cause") {
  const testing::ScratchFolder folder;
  const auto refused = [&](const std::string& bytes, const char* message) {
    CHECK_THROWS_WITH_AS(read_text(folder.write("bad.txt", bytes)), Contains(message), InputError);
  };
  refused("one\ncaf\xE9 noir", "bad.txt:2: byte 0xE9 is not valid UTF-8");
  refused("overlong \xE0\x80\xAF", "bad.txt:1: byte 0xE0");
  refused("surrogate \xED\xA0\x80", "bad.txt:1: byte 0xED");
  refused("\n\ncut \xF0\x9F", "bad.txt:3: byte 0xF0");
  refused("\xFF\xFE\n\0z"s, "bad.txt:2: broken UTF-16");
  refused("\xFF\xFE\x3D\xD8z\0"s, "bad.txt:1: broken UTF-16");
  refused("x\0y\0"s, "bad.txt:1: a zero byte");
  CHECK_THROWS_WITH_AS(read_text(folder / "absent.txt"), Contains("absent.txt: No such file"), InputError);
  CHECK_THROWS_WITH_AS(read_text(folder.path()), Contains("Is a directory"), InputError);
}

TEST_CASE("a stream of bytes gives whole characters only") {
  Utf8Stream stream;
  CHECK(stream.push("x\xF0\x9F") == "x");
  CHECK(stream.push("\x99").empty());
  CHECK(stream.push("\x82y") == "🙂y");
  CHECK(stream.push("\xE2\x82z\xFF\xC3") == "\uFFFDz\uFFFD");
  CHECK(stream.finish() == "\uFFFD");
  CHECK(stream.finish().empty());
}

TEST_CASE("lengths") {
  for (const char* text : {"65536", "65_536", "64k", "64K", " 64k "}) CHECK(parse_length(text) == 65536);
  CHECK(parse_length("1M") == 1 << 20);
  for (const char* text : {"", "k", "0", "-4k", "4.5k", "4kb", "1e3", "4 k", "four"}) {
    CHECK_THROWS_WITH_AS(parse_length(text), Contains("is not a length"), InputError);
  }
  for (const char* text : {"99999999999999999999", "9000000000000000M"}) {
    CHECK_THROWS_WITH_AS(parse_length(text), Contains("out of range"), InputError);
  }
  CHECK(format_length(4096) == "4K");
  for (const Index length : {1, 192, 1025, 1536, 3 << 10, 10 << 20})
    CHECK(parse_length(format_length(length)) == length);
}

TEST_CASE("a misspelt name finds its nearest match, and a strange one the list") {
  const std::vector<std::string> keys = {"lr", "steps", "stages", "warmup", "weight_decay"};
  CHECK(nearest_match("setps", keys) == "steps");
  CHECK(nearest_match("rl", keys) == "lr");
  CHECK(nearest_match("Weight-Decay", keys) == "weight_decay");
  CHECK(suggest("warmup_steps", keys) == "did you mean 'warmup'?");
  CHECK(suggest("colour", keys) == "the choices are lr, steps, stages, warmup, weight_decay");
}

TEST_CASE("spaces, splitting and joining") {
  CHECK(trim(" \t\r\n").empty());
  CHECK(collapse_spaces("\n a \t\n b  ") == "a b");
  CHECK(to_lower("ÉcOLE") == "École");
  CHECK(split(",a,,", ",") == std::vector<std::string_view>{"", "a", "", ""});
  CHECK(join(std::vector<std::string>{"", "a", "b"}, ", ") == ", a, b");
  CHECK(replace_all("aaab", "aa", "a") == "aab");
}

}  // namespace spantrain
