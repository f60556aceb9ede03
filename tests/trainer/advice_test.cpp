// A newcomer's mistakes, and what the program says to do about them.
#include <doctest/doctest.h>

#include "core/files.h"
#include "tests/trainer/project.h"

namespace spantrain::testing {

TEST_CASE_FIXTURE(Project, "a near miss is refused with the way out") {
  std::filesystem::create_directories(home / "old" / "checkpoints");
  write_file(home / "array.json", "[\n{\"text\": \"a\"}\n]\n");
  const auto check_advice = [](const Words& arguments, std::string_view advice) {
    const Outcome outcome = run_program(arguments);
    CHECK(outcome.status == 2);
    CHECK_MESSAGE(outcome.says(advice), outcome.errors);
  };
  check_advice(command({"--device", "gpu"}), "a GPU is 'cuda'");
  check_advice(command({"--set", "optimizer={lr:1e-4}"}), "put a space after the colon");
  check_advice(command({"--set", "lr=1e-4"}), "did you mean 'optimizer.lr'?");
  check_advice(command({"--set", "top_k=3"}), "did you mean 'attention.top_k'?");
  check_advice(command({"--set", "model={from: nvidia/Nemotron}"}), "hf://OWNER/NAME");
  check_advice({"tokenize", "--tokenizer", home / "old", home / "prose.txt"}, "name its export");
  check_advice({"data", "--task=niah_single_2", "--length=1k", "--samples=1", "--tokenizer", home, "--haystack",
                home / "prose.txt", "--out", home / "prose.txt"},
               "one of the inputs");
  write_file(home / "config.json", "{}");
  write_file(home / "model.safetensors", "weights");
  check_advice({"probe", home, "--input", home / "array.json", "--out", home / "model.safetensors"},
               "a model's weights");
  check_advice({"inspect", home / "old" / "checkpoints"}, "name the run folder above it");
}

}  // namespace spantrain::testing
