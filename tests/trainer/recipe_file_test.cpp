// Recipes as editors save them, and their limits.
#include <doctest/doctest.h>

#include "config/node.h"
#include "core/text.h"
#include "inference/model_source.h"
#include "tests/support/files.h"

namespace spantrain {
namespace {

using doctest::Contains;

std::string as_read(const std::string& bytes) {
  const testing::ScratchFolder folder;
  return flow_text(read_yaml(folder.write("r.yaml", bytes)));
}

TEST_CASE("a code page is harmless in a recipe's comments, and refused in its values") {
  CHECK(as_read("# r\xE9glages\r\nseed: 1  # \x93one\x94\r\n") == "{seed: 1}");
  CHECK_THROWS_WITH_AS(as_read("seed: 1\nname: 'caf\xE9'\n"), Contains("r.yaml:2: byte 0xE9"), InputError);
}

TEST_CASE("a tab or a no-break space is named where YAML wants a space, and kept in text") {
  CHECK_THROWS_WITH_AS(as_read("lora:\n\trank: 1\n"),
                       Contains("r.yaml:2: not valid YAML: the line is indented with a tab"), InputError);
  for (const char* text :
       {"seed: 1\nprecision:\u00A0bf16\n", "lora:\n\u00A0\u00A0rank: 1\n", "lora:\n  rank:\u00A01\n"})
    CHECK_THROWS_WITH_AS(as_read(text), Contains("r.yaml:2: a no-break space"), InputError);
  CHECK(as_read("template: |-\n  question:\u00A0{prompt}\n") == "{template: \"question:\u00A0{prompt}\"}");
}

TEST_CASE("a recipe is refused past its limits of size, depth and aliases") {
  std::string laughs = "a0: &a0 [x, x, x, x, x, x, x, x, x, x]\n";
  for (int level = 1; level < 30; ++level)
    laughs += fmt::format("a{0}: &a{0} [*a{1}, *a{1}, *a{1}, *a{1}]\n", level, level - 1);
  for (const std::string& text : {laughs, std::string(34, '[') + std::string(34, ']'), std::string(500'000, '['),
                                  replace_all(std::string(5000, '-'), "-", "- "), std::string(17 << 20, '#')}) {
    CHECK_THROWS_WITH_AS(as_read(text), Contains("too large"), InputError);
  }
  const std::string deepest = std::string(33, '[') + std::string(33, ']');
  CHECK(as_read(deepest) == deepest);
}

TEST_CASE("a key counts as set however --set spells it") {
  using Flags = std::vector<std::string>;
  CHECK(sets_key(Flags{"seed=1", " precision =bf16"}, "precision"));
  CHECK(sets_key(Flags{"data={template: nemotron}"}, "data.template"));
  CHECK(!sets_key(Flags{"data.template=precision={prompt}"}, "precision"));
  Flags flags = {"sharding=none", "seed=1", "sharding =full"};
  CHECK(take_set(flags, "sharding") == "full");
  CHECK(flags == Flags{"seed=1"});
}

}  // namespace
}  // namespace spantrain
