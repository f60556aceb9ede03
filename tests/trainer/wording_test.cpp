#include <doctest/doctest.h>

#include <nlohmann/json.hpp>

#include "core/files.h"
#include "tests/trainer/project.h"

namespace spantrain::testing {
namespace {

TEST_CASE("scores name their wording unless it is RULER's, in a run, in eval and for the rows of data") {
  const Project project;
  const auto wording_in = [](const std::filesystem::path& folder) {
    return nlohmann::json::parse(read_bytes(folder / "scores.json")).value("wording", "none");
  };
  project.check_refused({"--set", "data.wordings=code,lockr"}, "did you mean 'locker'");
  project.train({"--set", "stages=[{length: 400, steps: 1, data: {wordings: [code, record]}}]", "--set",
                 "eval={lengths: [512], depths: 1, wording: parcel}"});
  CHECK(wording_in(project.run() / "eval") == "parcel");
  CHECK(read_bytes(project.run() / "eval/predictions.jsonl").find("A parcel addressed to") != std::string::npos);

  const Words eval = {"eval", project.run(), "--out", project.home / "scores"};
  const Words grid = {"--tasks", "niah_single_1", "--lengths", "512", "--depths", "1"};
  REQUIRE(run_program(eval + grid).status == 0);
  CHECK(wording_in(project.home / "scores") == "none");
  CHECK(run_program(eval + grid + Words{"--wording", "museum"}).times_said("wording: museum") == 1);

  REQUIRE(run_program({"data", "--task", "niah_single_1", "--length", "512", "--samples", "1", "--wording", "password",
                       "--tokenizer", project.home / "tokenizer.json", "--out", project.home / "rows.jsonl"})
              .status == 0);
  REQUIRE(run_program(eval + Words{"--data", project.home / "rows.jsonl"}).status == 0);
  CHECK(wording_in(project.home / "scores") == "password");
}

}  // namespace
}  // namespace spantrain::testing
