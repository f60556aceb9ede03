// Each command is a struct of its flags and a function that runs it. main.cpp alone knows the command line.
// A command fails by throwing (core/error.h). An empty path or string is a flag that was not given.
// Under a launcher, all ranks run train, eval and bench; the first runs any other command alone.
#pragma once

#include <cstdint>
#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "core/index.h"

namespace spantrain {

// Flags of every command that runs a model. main.cpp has applied --threads by the time that a command runs.
struct EngineOptions {
  std::string device = "auto";
  std::vector<std::string> sets;  // KEY=VALUE
};

struct TrainOptions {
  std::string recipe;  // a path, or the name of a shipped recipe
  std::filesystem::path out;
  bool resume = false;
  std::filesystem::path resume_from;  // without it, the newest whole checkpoint of `out`
  std::optional<Index> stop_after;
  std::optional<double> time_limit;  // seconds
  bool profile = false;
  EngineOptions engine;
};
// Returns the exit status: 0, or 128 + the signal that stopped the run.
int run_train(const TrainOptions& options);

struct PlanOptions {
  std::string recipe;
  Index ranks = 1;
  std::optional<Index> memory;  // bytes a rank
  bool json = false;
  EngineOptions engine;
};
void run_plan(const PlanOptions& options);

struct ExportOptions {
  std::filesystem::path model;
  std::filesystem::path out;
  std::string dtype;  // fp32, bf16 or fp16
  EngineOptions engine;
};
void run_export(const ExportOptions& options);

// main.cpp makes sure of either `data` or `lengths`.
struct EvalOptions {
  std::filesystem::path model;
  std::filesystem::path out;
  std::filesystem::path data;
  std::vector<std::string> tasks;
  std::vector<Index> lengths;
  Index depths = 11;
  std::optional<Index> samples;  // a cell
  std::filesystem::path haystack;
  std::optional<std::uint64_t> seed;
  EngineOptions engine;
};
void run_eval(const EvalOptions& options);

// main.cpp makes sure of exactly one of `prompt` and `prompt_file`.
struct GenerateOptions {
  std::filesystem::path model;
  std::string prompt;
  std::filesystem::path prompt_file;
  Index max_new_tokens = 128;
  double temperature = 0;  // 0 is greedy
  std::uint64_t seed = 1;
  EngineOptions engine;
  bool explain = false;
};
void run_generate(const GenerateOptions& options);

struct DataOptions {
  std::string task;
  Index length = 0;
  Index samples = 0;
  std::filesystem::path tokenizer;
  std::filesystem::path haystack;
  std::uint64_t seed = 42;
  std::filesystem::path out;
};
void run_data(const DataOptions& options);

struct TokenizeOptions {
  std::filesystem::path tokenizer;
  std::filesystem::path file;
};
void run_tokenize(const TokenizeOptions& options);

struct ProbeOptions {
  std::filesystem::path model;
  std::filesystem::path input;
  std::filesystem::path out;
  EngineOptions engine;
};
void run_probe(const ProbeOptions& options);

struct InspectOptions {
  std::filesystem::path path;
  bool json = false;
};
void run_inspect(const InspectOptions& options);

struct BenchOptions {
  std::string kernel;  // attention, mamba, linear, step or inference
  Index length = 4096;
  Index heads = 8;
  Index kv_heads = 1;
  Index head_dim = 128;
  Index repeats = 3;
  std::string routing;          // of attention: random or lopsided
  std::string recipe;           // of a step
  bool profile = false;         // likewise
  std::filesystem::path model;  // of inference
  bool json = false;
  EngineOptions engine;
};
void run_bench(const BenchOptions& options);

struct SelftestOptions {
  std::string recipe;
  bool json = false;
  EngineOptions engine;
};
void run_selftest(const SelftestOptions& options);

}  // namespace spantrain
