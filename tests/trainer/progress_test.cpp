#include "trainer/run/progress.h"

#include <doctest/doctest.h>

namespace spantrain {
namespace {

TEST_CASE("the time left weighs each stage's tokens by their FLOPs") {
  Recipe recipe;
  recipe.stages = {{.steps = 10}, {.steps = 0}, {.steps = 4}};
  // A token of the last stage costs an eighth of one of the first.
  const Plan plan{.stages = {{.tokens = 1000, .flops = 8000}, {}, {.tokens = 16000, .flops = 16000}}};
  const auto left_after = [&](Index stage, Index steps) {
    return tokens_left(recipe, plan, {.stage = stage, .stage_steps = steps});
  };
  CHECK(left_after(0, 3) == doctest::Approx(700 + 2000));
  CHECK(left_after(0, 10) == doctest::Approx(2000));
  CHECK(left_after(2, 1) == doctest::Approx(12000));
  CHECK(left_after(2, 4) == 0);
}

}  // namespace
}  // namespace spantrain
