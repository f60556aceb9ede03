#include <algorithm>
#include <map>
#include <nlohmann/json.hpp>
#include <set>

#include "checkpoints/json_object.h"
#include "checkpoints/safetensors.h"
#include "cli/commands.h"
#include "core/text.h"
#include "inference/devices.h"
#include "inference/open_model.h"

namespace spantrain::inline cli {
namespace {

struct ProbeOptions {
  std::filesystem::path model;
  std::filesystem::path input;
  std::filesystem::path out;
  EngineOptions engine;
};

struct ProbeInput {
  std::vector<Index> tokens;
  std::vector<Index> positions;  // in any order, perhaps with repeats
  std::vector<Index> starts;     // of each sequence, then the number of tokens
};

struct ProbeOutput {
  std::vector<float> logits;  // [positions, vocabulary]
  double loss = 0;
};

// A list of whole numbers below `bound`. `limit` says where the bound comes from.
std::vector<Index> read_list(const nlohmann::json& input, const char* key, Index bound, const std::string& where,
                             const char* limit) {
  require(input.contains(key) && input[key].is_array() && !input[key].empty(),
          "{}: \"{}\" must be a list of at least one whole number", where, key);
  std::vector<Index> list;
  for (const nlohmann::json& item : input[key]) {
    const Index value = as_count(item).value_or(bound);
    if (value >= bound) {
      throw InputError("{}: {}[{}] is {:.40}, and must be a whole number from 0 to {} ({})", where, key, list.size(),
                       item.dump(), bound - 1, limit);
    }
    list.push_back(value);
  }
  return list;
}

// "sequence_starts" is as `preview --json` prints it for packed rows: it may leave out the first sequence.
std::vector<Index> read_sequence_starts(const nlohmann::json& fields, const ProbeInput& input,
                                        const std::string& where) {
  constexpr const char* kKey = "sequence_starts";
  const Index tokens = std::ssize(input.tokens);
  std::set<Index> starts = {0, tokens};
  if (fields.contains(kKey) && !fields[kKey].empty()) {
    for (const Index start : read_list(fields, kKey, tokens, where, "a position of a token")) starts.insert(start);
  }
  for (const Index position : input.positions) {
    require(!starts.contains(position + 1), "{}: the loss position {} ends a sequence, so it has no token to predict",
            where, position);
  }
  return {starts.begin(), starts.end()};
}

ProbeInput read_input(const std::filesystem::path& path, Index vocab_size) {
  const std::string where = path.string();
  const nlohmann::json fields = parse_json_object(read_text(path), where);
  ProbeInput input;
  input.tokens = read_list(fields, "tokens", vocab_size, where, "the model's vocabulary");
  require(input.tokens.size() > 1, "{}: \"tokens\" needs at least two, one to read and one to predict", where);
  input.positions =
      read_list(fields, "loss_positions", std::ssize(input.tokens) - 1, where, "position i predicts token i + 1");
  input.starts = read_sequence_starts(fields, input, where);
  return input;
}

// One pass can use each loss position only once, so a position that is listed n times takes n passes. Their gradients
// accumulate.
ProbeOutput forward_backward(Model& model, const ProbeInput& input, const StepOptions& options) {
  const Index vocabulary = model.config().vocab_size;
  std::multimap<Index, Index> waiting;  // position -> its row of the output
  for (Index row = 0; row < std::ssize(input.positions); ++row) waiting.emplace(input.positions[row], row);

  ProbeOutput output{std::vector<float>(input.positions.size() * vocabulary)};
  while (!waiting.empty()) {
    Batch batch;
    batch.tokens = input.tokens;
    batch.starts = input.starts;
    std::vector<Index> output_rows;
    for (auto next = waiting.begin(); next != waiting.end(); next = waiting.upper_bound(batch.loss_rows.back())) {
      batch.loss_rows.push_back(next->first);
      batch.targets.push_back(input.tokens[next->first + 1]);
      output_rows.push_back(next->second);
      waiting.erase(next);
    }
    const StepResult result = model.forward_backward(batch, options);
    output.loss += result.loss * options.loss_scale;
    for (Index i = 0; i < std::ssize(output_rows); ++i) {
      std::copy_n(&result.logits[i * vocabulary], vocabulary, &output.logits[output_rows[i] * vocabulary]);
    }
  }
  return output;
}

// Whether the file may be replaced: it is missing, empty, a pipe or a device, or an earlier probe's output.
bool is_free_for_probe(const std::filesystem::path& file) {
  std::error_code absent;
  if (!std::filesystem::is_regular_file(file, absent) || std::filesystem::is_empty(file)) return true;
  try {
    return std::ranges::count(read_safetensors(file), "logits", &StoredTensor::name) > 0;
  } catch (const InputError&) {
    return false;
  }
}

void run_probe(const ProbeOptions& options) {
  require(is_free_for_probe(options.out),
          "--out {} holds a model's weights or other data, not an earlier probe's output; name another file",
          options.out.string());
  const OpenedModel opened =
      open_model(options.model, open_device(options.engine.device), options.engine.sets, Use::gradients);
  Model& model = *opened.model;
  const ProbeInput input = read_input(options.input, model.config().vocab_size);
  opened.warn_of_unreachable_keys(std::ssize(input.tokens));

  StepOptions step;
  step.loss_scale = 1 / static_cast<double>(input.positions.size());
  step.skip_unread_rows = opened.settings.skip_unread_rows;
  step.recompute = opened.settings.recompute == Recompute::on;
  step.split = {.chunk = opened.settings.chunk.value_or(0), .offload = opened.settings.offload};
  step.keep_logits = true;
  model.allocate_gradients();
  const ProbeOutput output = forward_backward(model, input, step);

  std::vector<StoredTensor> tensors;
  tensors.push_back(
      {"logits", {std::ssize(input.positions), model.config().vocab_size}, DType::fp32, [&] { return output.logits; }});
  tensors.push_back({"loss", {1}, DType::fp32, [&] { return std::vector{static_cast<float>(output.loss)}; }});
  for (const Parameter* parameter : model.parameters()) {
    if (!parameter->trained) continue;
    tensors.push_back({"grad." + parameter->name, parameter->shape, DType::fp32,
                       [parameter] { return parameter->variable.gradient->sum().download(); }});
  }
  write_safetensors(options.out, std::move(tensors));
}

}  // namespace

void add_probe(Program& program) {
  const auto options = std::make_shared<ProbeOptions>();
  Command command(program, "probe", "Write the logits, loss and gradients of one forward and backward pass",
                  "runs/demo --input tokens.json --out probe.safetensors");
  command.path("MODEL", "", kModelHelp, options->model).required();
  command.path("--input", "FILE", R"(JSON: {"tokens": [...], "loss_positions": [...]})", options->input).required();
  command.path("--out", "FILE", "The safetensors file to write", options->out).required();
  command.engine(options->engine);
  command.runs([options] { run_probe(*options); });
}

}  // namespace spantrain::inline cli
