// What `precision: auto` chooses, and that a run keeps the choice.
#include <doctest/doctest.h>

#include "kernels/cpu/bf16_path.h"
#include "trainer/run/load_recipe.h"

namespace spantrain {
namespace {

using kernels::Bf16Path;

// Makes the CPU look as if it had this path. Nothing may be computed meanwhile.
struct AsIfOnPath {
  explicit AsIfOnPath(Bf16Path path) {
    choose_device("cpu");
    kernels::force_bf16_path(path);
  }
  ~AsIfOnPath() { kernels::force_bf16_path({}); }
};

Recipe demo_on(Bf16Path path, const std::string& precision, const Recipe* resumed = nullptr) {
  const AsIfOnPath processor(path);
  return load_recipe("demo", std::vector{"precision=" + precision}, resumed);
}

TEST_CASE("precision: auto is bf16 only where that is faster, and is stored as what it chose") {
  for (const Bf16Path path : {Bf16Path::widened, Bf16Path::emulated, Bf16Path::tiles, Bf16Path::onednn, Bf16Path::amx,
                              Bf16Path::emulated_amx}) {
    const bool fast = path == Bf16Path::tiles || path == Bf16Path::onednn || path == Bf16Path::amx;
    CHECK(recipe_text(demo_on(path, "auto")) == recipe_text(demo_on(path, fast ? "bf16" : "fp32")));
    const AsIfOnPath processor(path);
    CHECK(apply_sets({}, std::vector<std::string>{"precision=auto"}).tuning.precision ==
          (fast ? DType::bf16 : DType::fp32));
  }
}

TEST_CASE("a run keeps what precision: auto chose when it resumes on another processor") {
  const Recipe in_bf16 = demo_on(Bf16Path::tiles, "auto");
  const Recipe in_fp32 = demo_on(Bf16Path::widened, "auto");
  CHECK(demo_on(Bf16Path::widened, "auto", &in_bf16).tuning.precision == DType::bf16);
  CHECK(demo_on(Bf16Path::tiles, "auto", &in_fp32).tuning.precision == DType::fp32);
  CHECK(demo_on(Bf16Path::tiles, "fp32", &in_bf16).tuning.precision == DType::fp32);  // for the resume to refuse
}

}  // namespace
}  // namespace spantrain
