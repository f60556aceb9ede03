#include <algorithm>
#include <cmath>
#include <functional>

#include "autograd/attention_ops.h"
#include "autograd/basic_ops.h"
#include "cli/bench.h"
#include "config/recipe.h"
#include "core/stopwatch.h"
#include "distributed/ranks.h"
#include "inference/devices.h"
#include "kernels/threads.h"
#include "layers/mamba.h"

namespace spantrain::inline cli {
namespace {

struct Timing {
  double forward = INFINITY;
  double backward = INFINITY;
};

// The settings from --set, and the device to run on.
struct Setup {
  ModelSettings settings;
  Device device;
};

Tensor random_normal(Index rows, Index columns, const Setup& setup, std::string_view name) {
  Tensor tensor(rows, columns, setup.settings.tuning.precision, setup.device);
  std::vector<float> values(tensor.size());
  kernels::parallel_rows(rows, columns, [&](Index row) {
    Random random(1, name, row);
    std::generate_n(values.begin() + row * columns, columns, [&] { return static_cast<float>(random.normal()); });
  });
  tensor.upload(values);
  return tensor;
}

// `forward` gives a result shaped like `d_output`, the gradient that the backward pass starts from.
Timing best_of(Index repeats, const Tensor& d_output, const std::function<Variable(Tape&)>& forward) {
  Timing best;
  for (Index repeat = 0; repeat < repeats; ++repeat) {
    Tape tape(true);
    wait_for(d_output.device());
    const Stopwatch forward_clock;
    const Variable output = forward(tape);
    wait_for(d_output.device());
    best.forward = std::min(best.forward, forward_clock.seconds());
    const Stopwatch backward_clock;
    output.gradient->add(d_output);
    tape.backward();
    wait_for(d_output.device());
    best.backward = std::min(best.backward, backward_clock.seconds());
  }
  return best;
}

// Gives all search queries one direction, and that direction to the keys of two stretches, each as long as the widest
// gap between anchors. Every later query then finds its anchors there.
void make_lopsided(std::span<const Tensor> search_q, const Tensor& k, Index head_dim) {
  const auto raise = [head_dim](const Tensor& rows) {
    std::vector<float> values = rows.download();
    for (Index i = 0; i < rows.size(); i += head_dim) values[i] += 3 * std::pow(static_cast<float>(head_dim), 0.25F);
    rows.upload(values);
  };
  for (const Tensor& level : search_q) raise(level);
  const auto steps = static_cast<double>(search_q.size() + 1);
  const auto gap = static_cast<Index>(steps * std::pow(k.rows(), 1 - 1 / steps));
  for (const Index first : {k.rows() / 16, k.rows() / 3}) raise(k.slice_rows({first, std::min(first + gap, k.rows())}));
}

Timing time_attention(const BenchOptions& options, const Setup& setup) {
  require(options.heads % options.kv_heads == 0, "--kv-heads ({}) must divide --heads ({})", options.kv_heads,
          options.heads);
  const AttentionSettings& settings = setup.settings.attention.settings;
  const auto heads_of = [&](Index heads, std::string_view name) {
    return random_normal(options.length, checked_product(heads, options.head_dim), setup, name);
  };
  const Tensor q = heads_of(options.heads, "q");
  std::vector<Tensor> search_q{heads_of(options.heads, "search_q")};
  for (Index level = 2; level <= settings.search_levels(); ++level)
    search_q.push_back(heads_of(options.heads, fmt::format("search_q_{}", level)));
  const Tensor k = heads_of(options.kv_heads, "k");
  const Tensor v = heads_of(options.kv_heads, "v");
  if (options.routing == "lopsided") make_lopsided(search_q, k, options.head_dim);
  std::vector<ops::QueryPlace> places(options.length);
  for (Index row = 0; row < options.length; ++row) places[row] = {row, row};

  return best_of(options.repeats, heads_of(options.heads, "d_out"), [&](Tape& tape) {
    const ops::QueryLayout layout(places, settings.kind == AttentionKind::superlinear ? &settings.spans : nullptr,
                                  options.heads, options.head_dim, setup.device);
    const Variable keys = tape.output(k);
    ops::SearchQueries searching;
    for (const Tensor& level : search_q) searching.levels.push_back(tape.output(level));
    const ops::Routing routing = ops::route(tape, searching, keys, layout);
    return ops::attend(tape, tape.output(q), keys, tape.output(v), routing, options.head_dim);
  });
}

// Times a whole Mamba-2 mixer, with --kv-heads groups, a state size of 128, and a hidden size of half its inner width.
Timing time_mamba(const BenchOptions& options, const Setup& setup) {
  ModelConfig config;
  config.layers = layers_of_pattern("M");
  config.hidden_size = ceil_div(checked_product(options.heads, options.head_dim), 2);
  config.mamba = {.heads = options.heads, .head_dim = options.head_dim, .groups = options.kv_heads};
  config.validate();
  ParameterGroup parameters("", setup.settings.tuning);
  const Mamba mixer(config, config.layers.front(), parameters);
  parameters.allocate(setup.device);
  parameters.allocate_gradients();
  for (const Parameter& parameter : parameters.parameters()) parameter.initialise(1);

  const Tensor x = random_normal(options.length, config.hidden_size, setup, "x");
  const Index starts[] = {0, options.length};
  return best_of(options.repeats, random_normal(x.rows(), x.columns(), setup, "d_out"), [&](Tape& tape) {
    return mixer.forward(tape, tape.output(x), {starts, {}}, OutputRows::all, nullptr);
  });
}

// Times a linear layer with --heads x --head-dim inputs, and as many outputs.
Timing time_linear(const BenchOptions& options, const Setup& setup) {
  const Index width = checked_product(options.heads, options.head_dim);
  const Tensor x = random_normal(options.length, width, setup, "x");
  const Variable weight{random_normal(width, width, setup, "weight"),
                        Gradient::into(Tensor::zeros(width, width, DType::fp32, setup.device))};
  return best_of(options.repeats, random_normal(x.rows(), width, setup, "d_out"),
                 [&](Tape& tape) { return ops::linear(tape, tape.output(x), weight); });
}

void require_only_for(const BenchOptions& options, std::string_view kernel, std::string_view flag, bool given) {
  require(!given || options.kernel == kernel, "{} is for `bench {}`, not `bench {}`", flag, kernel, options.kernel);
}

void run_bench(const BenchOptions& options) {
  const Device device = open_device(options.engine.device);
  require_only_for(options, "attention", "--routing", !options.routing.empty());
  require_only_for(options, "step", "--recipe", !options.recipe.empty());
  require_only_for(options, "step", "--profile", options.profile);
  require_only_for(options, "inference", "--model", !options.model.empty());
  require(!options.profile || !options.json, "--profile prints a table; leave out --json");
  if (options.kernel == "step") return bench_step(options, device);
  if (!is_first_rank()) return;
  if (options.kernel == "inference") return bench_inference(options, device);
  const auto time = options.kernel == "attention" ? time_attention
                    : options.kernel == "mamba"   ? time_mamba
                                                  : time_linear;
  const Timing timing = time(options, {apply_sets({}, options.engine.sets), device});
  if (options.json) {
    fmt::print("{{\"forward_s\": {:.6g}, \"backward_s\": {:.6g}}}\n", timing.forward, timing.backward);
  } else {
    fmt::print("{} of {} tokens on {}: forward {:.4g} s, backward {:.4g} s\n", options.kernel, options.length,
               describe(device), timing.forward, timing.backward);
  }
}

}  // namespace

void add_bench(Program& program) {
  const auto options = std::make_shared<BenchOptions>();
  Command command(program, "bench", "Time a kernel, a training step, or prefill and decode",
                  "attention --length 16k --heads 8 --kv-heads 1 --head-dim 128 --set precision=bf16");
  command.choice("KERNEL", "What to time", options->kernel, {"attention", "mamba", "linear", "step", "inference"})
      .required();
  command.value("--length", "L", "Sequence length in tokens (default: 4k)", options->length, parse_length);
  command.value("--heads", "H", "Number of heads (default: 8)", options->heads, parse_positive);
  command.value("--kv-heads", "G", "Number of key and value heads (default: 1)", options->kv_heads, parse_positive);
  command.value("--head-dim", "D", "Dimension of each head (default: 128)", options->head_dim, parse_positive);
  command.value("--repeats", "N", "Number of timings; the fastest is reported (default: 3)", options->repeats,
                parse_positive);
  command.choice(
      "--routing",
      "For attention: lopsided makes most queries choose the same few spans, as in training (default: random)",
      options->routing, {"random", "lopsided"});
  command.path("--recipe", "RECIPE", "For step: the recipe to time", options->recipe);
  command.flag("--profile", "For step: print the time spent in each kernel", options->profile);
  command.path("--model", "MODEL", "For inference: the model to time", options->model);
  command.json(options->json);
  command.engine(options->engine);
  command.runs_on_all_ranks([options] { run_bench(*options); });
}

}  // namespace spantrain::inline cli
