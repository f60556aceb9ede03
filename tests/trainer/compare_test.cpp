// `compare`, and the settings in scores.json that it shows.
#include <doctest/doctest.h>

#include <nlohmann/json.hpp>

#include "core/files.h"
#include "core/text.h"
#include "tests/trainer/project.h"
#include "trainer/report/overlay_chart.h"

namespace spantrain {
namespace {

using nlohmann::json;
using testing::Project;
using testing::Words;
using testing::operator+;

bool has_part(std::string_view text, std::string_view part) { return text.find(part) != std::string_view::npos; }

struct Compared {
  // A run of one step. Its scores.json is of the first release, without a version or settings.
  std::string add_run(const std::string& name, double lr, double score) const {
    scratch.write(name + "/recipe.yaml", fmt::format(R"(
model: {{hybrid_override_pattern: "M*-"}}
optimizer: {{lr: {}}}
stages: [{{length: 1k, steps: 1}}])",
                                                     lr));
    scratch.write(name + "/metrics.jsonl", fmt::format(R"({{"step": 1, "stage": 0, "loss": 2, "lr": {}}})", lr));
    scratch.write(
        name + "/eval/scores.json",
        json{{"score", score}, {"cells", {{{"task", "t"}, {"length", 1024}, {"samples", 2}, {"score", score}}}}}
            .dump());
    return scratch / name;
  }

  testing::Outcome compare(const Words& folders) const {
    return testing::run_program(Words{"compare", "--out", page} + folders);
  }

  testing::ScratchFolder scratch;
  std::filesystem::path page = scratch / "page.html";
};

TEST_CASE_FIXTURE(Compared, "compare shows only the settings that differ, marks the best score and draws each run") {
  REQUIRE(compare({add_run("slow", 0.001, 50), add_run("<fast>", 0.5, 75)}).status == 0);
  const std::string html = read_bytes(page);
  CHECK(has_part(html, "<td>optimizer.lr</td><td>0.001</td><td>0.5</td>"));
  CHECK(!has_part(html, "optimizer.clip"));
  CHECK(has_part(html, "<td>t at 1K</td><td>50.0</td><td class=\"best\">75.0</td>"));
  CHECK(split(html, "<polyline").size() - 1 == 4);  // two losses and two learning rates
  CHECK(!has_part(html, "<fast>"));

  REQUIRE(compare({add_run("a/same", 0.5, 75), add_run("b/same", 0.5, 75)}).status == 0);
  for (const char* part : {"The recipes are the same", "a/same</th>", "b/same</th>", "<td>75.0</td><td>75.0</td>"})
    CHECK_MESSAGE(has_part(read_bytes(page), part), part);
}

TEST_CASE_FIXTURE(Compared, "compare refuses what is no run, and replaces only its own page") {
  const std::string run = add_run("run", 0.1, 1);
  CHECK(compare({run, scratch / "absent"}).says("absent does not exist"));
  CHECK(compare({run, scratch.path()}).says("holds neither"));
  CHECK(!std::filesystem::exists(page));
  page = scratch / "run/metrics.jsonl";
  const std::string before = read_bytes(page);
  CHECK(compare({run}).status == 2);
  CHECK(read_bytes(page) == before);
}

TEST_CASE("a chart of several runs has an axis for any values, and stays small") {
  for (const double value : {0.0, -3.0, 1e-12, 2.5, 1e300}) {
    const Curve curves[] = {{{7, value}}, {}, {{1, 2.5}, {7, value}}};
    const std::string svg = overlay_chart(curves);
    CHECK_MESSAGE((has_part(svg, "<circle") && !has_part(svg, "nan") && !has_part(svg, "inf")), svg);
  }
  Curve many;
  for (double step = 1; step < 1e5; ++step) many.push_back({step, 1 / step});
  CHECK(overlay_chart({&many, 1}).size() < 8000);
}

TEST_CASE_FIXTURE(Project, "scores.json has a version, and the settings that it was measured with") {
  train({"--set=stages=[{length: 320, steps: 1}]", "--set=eval={depths: 1, seed: 9}"});
  const json own = json::parse(read_bytes(run() / "eval/scores.json"));
  CHECK(own["version"] == 1);
  CHECK(own["settings"]["seed"] == 9);
  CHECK(own["settings"]["haystack"] == "prose.txt");
  CHECK(own["settings"]["attention"]["top_k"] == 2);

  REQUIRE(testing::run_program({"eval", run() / "export", "--out", home / "other", "--lengths=320", "--depths=1",
                                "--threads=1", "--set=attention.top_k=3", "--set=precision=bf16"})
              .status == 0);
  REQUIRE(testing::run_program({"compare", run(), home / "other", "--out", home / "page.html"}).status == 0);
  for (const char* row : {"<td>attention.top_k</td><td>2</td><td>3</td>",
                          "<td>precision</td><td>fp32</td><td>bf16</td>", "<td>seed</td><td>9</td><td>42</td>"})
    CHECK_MESSAGE(has_part(read_bytes(home / "page.html"), row), row);
  CHECK(!has_part(read_bytes(home / "page.html"), "<td>lengths</td>"));
}

}  // namespace
}  // namespace spantrain
