// All of RULER's tasks through the program: training, evaluation and RULER's average.
#include <doctest/doctest.h>

#include <algorithm>

#include "core/files.h"
#include "core/text.h"
#include "data/tasks/task.h"
#include "tests/data/qa_fixture.h"
#include "tests/trainer/project.h"
#include "trainer/eval/scores.h"

namespace spantrain::testing {
namespace {

struct QaProject : Project {
  QaProject() {
    write_file(squad, squad_fixture().dump());
    write_file(hotpot, hotpot_fixture().dump());
  }

  std::string squad = home / "squad.json";
  std::string hotpot = home / "hotpot.json";
};

std::map<std::string, std::vector<nlohmann::json>> predictions_by_task(const std::filesystem::path& folder) {
  const std::string lines = read_bytes(folder / "predictions.jsonl");
  std::map<std::string, std::vector<nlohmann::json>> rows;
  for (const std::string_view line : split(trim(lines), "\n")) {
    const auto row = nlohmann::json::parse(line);
    rows[row["task"]].push_back(row);
  }
  return rows;
}

TEST_CASE_FIXTURE(QaProject, "a run trains on RULER's other tasks, and its export is scored on all thirteen") {
  const Words flags = {"--set=stages=[{length: 1600, steps: 2, batch: 4}]", "--set=data.tasks=vt,cwe,fwe,qa_1,qa_2",
                       "--set=data.qa=[" + squad + ", " + hotpot + "]", "--set=eval={tasks: qa_1, depths: 2}"};
  train(flags);
  const auto is_held_out = [](const nlohmann::json& row) { return row["outputs"][0].get<std::string>() >= "7096"; };
  CHECK(std::ranges::all_of(predictions_by_task(run() / "eval").at("qa_1"), is_held_out));

  const Outcome outcome = run_program({"eval", run() / "export", "--tasks", "ruler", "--lengths", "1600", "--depths",
                                       "2", "--out", home / "scores", "--threads", "1"});
  REQUIRE_MESSAGE(outcome.status == 0, outcome.errors);
  CHECK(outcome.times_said("RULER average") == 1);
  auto rows = predictions_by_task(home / "scores");
  CHECK(rows.size() == 13);
  CHECK((is_held_out(rows["qa_1"].at(0)) && is_held_out(rows["qa_2"].at(1))));
  CHECK((rows["cwe"].at(1)["depth"] == 0 && rows["cwe"][0]["input"] != rows["cwe"][1]["input"]));
  CHECK(rows["vt"].at(1)["depth"] == 100);
  CHECK(rows["vt"][0]["miss_at"]["token"] < 30);

  write_file(squad, replace_all(read_bytes(squad), "river", "creek"));
  check_refused(flags + Words{"--resume"}, "data.qa: the content of");
}

TEST_CASE_FIXTURE(QaProject, "a task that lacks its questions, its evidence or a wording is reported") {
  check_refused({"--set=data.tasks=ruler"}, "data.qa");
  check_refused({"--set=data.tasks=[ruler, vt]"}, "vt is listed");
  check_refused({"--set=eval={tasks: fwe, wording: parcel}"}, "fwe has only RULER's wording");
  CHECK(run_program(
            {"plan", home / "recipe.yaml", "--json", "--set=stages=[{length: 1k, steps: 1}]", "--set=data.tasks=fwe"})
            .says("the data has no needles"));
  const Outcome outcome = run_program({"data", "--task", "qa_2", "--qa", squad, "--length", "1k", "--samples", "1",
                                       "--tokenizer", home / "tokenizer.json", "--out", home / "rows.jsonl"});
  CHECK((outcome.status == 0 && outcome.says("RULER makes qa_2 from HotpotQA")));
}

TEST_CASE("RULER's average counts each task once, at the lengths that have all of them") {
  Scores scores;
  for (const std::string& task : ruler_task_names()) scores.cells[{task, 4096, 0}] = ScoreStats::of_sample(0, false);
  for (const double depth : {10, 20, 30}) scores.cells[{"vt", 4096, depth}] = ScoreStats::of_sample(1, true);
  scores.cells[{"mine", 4096, 0}] = scores.cells[{"vt", 8192, 0}] = ScoreStats::of_sample(1, true);
  const nlohmann::json averages = nlohmann::json::parse(scores.json())["ruler_average"];
  REQUIRE(averages.size() == 1);
  CHECK(averages[0]["length"] == 4096);
  CHECK(averages[0]["score"].get<double>() == doctest::Approx(75.0 / 13));
}

}  // namespace
}  // namespace spantrain::testing
