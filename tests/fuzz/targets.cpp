#include "tests/fuzz/targets.h"

#include <algorithm>
#include <cmath>
#include <cstdlib>

#include "checkpoints/checksum.h"
#include "checkpoints/config_json.h"
#include "checkpoints/json_object.h"
#include "checkpoints/safetensors.h"
#include "config/fields.h"
#include "config/recipe.h"
#include "core/line_file.h"
#include "core/text.h"
#include "core/units.h"
#include "core/utf8.h"
#include "data/bpe/learner.h"
#include "data/chat/chat_format.h"
#include "data/ruler_file.h"
#include "data/token_offsets.h"
#include "data/training_data.h"
#include "kernels/device.h"
#include "tests/support/files.h"
#include "trainer/report/run_record.h"
#include "trainer/run/metrics.h"
#include "trainer/run/score_log.h"

namespace spantrain::testing {
namespace {

std::filesystem::path as_file(const std::filesystem::path& name, std::string_view bytes) {
  static const ScratchFolder folder;
  return folder.write(name, bytes);
}

// Nothing if `read` refuses.
template <class Read>
auto if_accepted(const Read& read) -> std::optional<decltype(read())> {
  try {
    return read();
  } catch (const InputError&) {
    return std::nullopt;
  }
}

// Reading whole and reading by lines are written apart, and must agree.
void fuzz_text(std::string_view bytes) {
  const auto by_lines = if_accepted([&] {
    const LineFile file(as_file("text", bytes), 0);
    std::string text;
    file.for_each_line([&](std::string_view line, const LinePlace& place) {
      ensure(file.line(place) == line, "a line reads otherwise the second time");
      text.append(line).push_back('\n');
    });
    return text;
  });
  auto whole = if_accepted([&] { return decode_text(std::string(bytes), "text"); });
  if (whole && !whole->empty() && !whole->ends_with('\n')) whole->push_back('\n');
  ensure(whole == by_lines, "the lines are not the text");
  require(whole.has_value(), "it is not text");
  ensure(valid_utf8_prefix(*whole) == whole->size(), "the text is not UTF-8");
}

void fuzz_numbers(std::string_view text) {
  const auto length = if_accepted([&] { return parse_length(text); });
  const auto bytes = if_accepted([&] { return parse_bytes(text); });
  const auto seconds = if_accepted([&] { return parse_duration(text); });
  const auto number = parse_number(text);
  ensure(!length || parse_length(format_length(*length)) == *length, "a length does not read back");
  ensure(!number || parse_number(number_node(*number).text) == number, "a number does not read back");
  ensure(bytes.value_or(1) > 0 && seconds.value_or(1) > 0, "a size or a duration is not above zero");
  require(length || bytes || seconds || number, "it is no number");
}

// The file's text, then any number of lines "--set KEY=VALUE".
void fuzz_recipe(std::string_view bytes) {
  const std::vector<std::string_view> parts = split(bytes, "\n--set ");
  Node root = read_yaml(as_file("recipe.yaml", parts.front()));
  for (const std::string_view assignment : std::span(parts).subspan(1)) apply_set(root, std::string(trim(assignment)));
  const std::string resolved = recipe_text(parse_stored_recipe(flow_text(root), "recipe"));
  const auto again = if_accepted([&] { return recipe_text(parse_stored_recipe(resolved, "resolved")); });
  ensure(again == resolved, "a checkpoint could not be resumed: its recipe does not read back:\n{}", resolved);
}

void fuzz_config(std::string_view text) {
  const std::string written = format_config(parse_config(text, "config.json"), text);
  const auto again = if_accepted([&] { return format_config(parse_config(written, "config.json"), written); });
  ensure(again == written, "an exported config does not read back:\n{}", written);
}

void check_encoding(const Tokenizer& tokenizer) {
  for (const std::string_view text : {"abc ab", "a<x>b  c", "aaaa 12 é"}) {
    const auto tokens = if_accepted([&] { return tokenizer.encode(text); });
    if (!tokens) continue;
    const auto all = if_accepted([&] { return TokenOffsets(tokenizer, text, *tokens).holding({0, std::ssize(text)}); });
    ensure(!all || *all == Range{0, std::ssize(*tokens)}, "the tokens of '{}' do not add up to it", text);
  }
}

// The first version trusts the file's ids for added tokens, and so has more to refuse.
void fuzz_tokenizer(std::string_view file) {
  added_tokens(file);
  for (const DataVersion version : {DataVersion::current, DataVersion::first})
    check_encoding(Tokenizer(std::string(file), "tokenizer.json", {.version = version}));
}

const Tokenizer& small_tokenizer() {
  static const Tokenizer tokenizer = [] {
    BpeLearner learner({{"<unk>"}, {"<s>"}, {"</s>"}, {"<|im_end|>"}});
    learner.read("It is the answer, the 12 users said.\n\n  ");
    return Tokenizer(format_tokenizer_json(learner.learn(280)), "a small tokenizer");
  }();
  return tokenizer;
}

void fuzz_chat_template(std::string_view source) {
  TokenizerOptions options;
  options.config.chat_templates["default"] = source;
  const ChatFormat format(Tokenizer(small_tokenizer().json(), "a small tokenizer", options));
  Conversation conversation{{{"system", "Be brief."},
                             {"user", " é? "},
                             {"assistant", "No.", "Hm.", false},
                             {"user", "Well?"},
                             {"assistant", ""},
                             {"user", "So?"},
                             {"assistant", "12"}}};
  conversation.variables["tools"] = Json::parse(R"([{"name": "f", "parameters": {"a": [1, 2.5, null]}}])");
  const ChatText chat = format.training_text(conversation);
  for (const Range bytes : chat.learnt)
    ensure(Range{0, std::ssize(chat.text)}.holds(bytes) && bytes.size() >= 0, "a turn lies outside its conversation");
}

void fuzz_rows(std::string_view bytes) {
  const Tokenizer& tokenizer = small_tokenizer();
  constexpr Index kLength = 200;
  DataSettings settings;
  settings.validation = as_file("rows.jsonl", bytes);
  settings.overlong = Overlong::truncate;
  for (const char* prompt_template : {"plain", "nemotron"}) {
    settings.prompt_template = prompt_template;
    const RowSelection rows = TrainingData(tokenizer, kEndToken, 1).validation(settings, kLength);
    for (Index row = 0; row < rows.size(); ++row) {
      const TrainingSample sample = rows.at(row);
      const Range tokens{0, std::ssize(sample.tokens)};
      const auto is_inside = [&](const SupervisedToken& token) {
        return token.position > 0 && token.position < tokens.end;
      };
      ensure(tokens.end <= kLength && !sample.supervised.empty() && std::ranges::all_of(sample.supervised, is_inside),
             "a sample's loss lies outside it");
    }
  }
  if_accepted([&] { return read_ruler_file(settings.validation).back().json_with_prediction("\xFF"); });
}

// ASan does not watch mapped files, so the bounds are checked here.
void fuzz_safetensors(std::string_view bytes) {
  Index total = 0;
  for (const StoredTensor& tensor : read_safetensors(as_file("weights", bytes))) {
    const std::string_view elements = tensor.mapped.value().bytes;
    total += std::ssize(elements);
    ensure(total <= std::ssize(bytes) && bytes.find(elements) != std::string_view::npos, "a tensor is not in the file");
    tensor.values();
  }
}

void fuzz_shard_index(std::string_view bytes) {
  for (const std::string shard : {"model/in", "out"}) {
    const std::string header = R"({")" + shard + R"(": {"dtype": "F32", "shape": [0], "data_offsets": [0, 0]}})";
    as_file(shard, static_cast<char>(header.size()) + std::string(7, '\0') + header);
  }
  for (const StoredTensor& tensor : read_sharded_safetensors(as_file("model/index.json", bytes)))
    ensure(tensor.name == "model/in", "a shard's name has left the folder");
}

void fuzz_checksum(std::string_view bytes) {
  const std::filesystem::path file = as_file("step.h5", bytes);
  verify_checksum(file);
  ensure(bytes.starts_with(checksum_header_of(file)), "a wrong checksum has passed");
}

// A run's own logs, which a crash may leave in any state: a report and a resume must take them all.
void fuzz_metrics(std::string_view bytes) {
  const std::filesystem::path file = as_file("run/metrics.jsonl", bytes);
  RunReader reader(file.parent_path());
  for (const StageRecord& stage : reader.read(true).stages) ensure(!stage.steps.empty(), "a stage has no steps");
  const MetricsLog resumed(file, 2);
  reader.read(false);
  const ScoreLog scores(as_file("evaluations.jsonl", bytes), 2);
}

}  // namespace

const std::map<std::string, std::function<void(std::string_view)>>& fuzz_targets() {
  static const std::map<std::string, std::function<void(std::string_view)>> targets = {
      {"text", fuzz_text},         {"numbers", fuzz_numbers},         {"recipe", fuzz_recipe},
      {"config", fuzz_config},     {"tokenizer", fuzz_tokenizer},     {"chat_template", fuzz_chat_template},
      {"rows", fuzz_rows},         {"safetensors", fuzz_safetensors}, {"shard_index", fuzz_shard_index},
      {"checksum", fuzz_checksum}, {"metrics", fuzz_metrics}};
  return targets;
}

}  // namespace spantrain::testing

// libFuzzer's entry. SPANTRAIN_FUZZ_TARGET chooses the parser.
extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  const char* name = std::getenv("SPANTRAIN_FUZZ_TARGET");
  try {
    spantrain::testing::fuzz_targets().at(name != nullptr ? name : "")({reinterpret_cast<const char*>(data), size});
  } catch (const spantrain::InputError&) {
    // A refusal is a right answer.
  }
  return 0;
}

#ifdef SPANTRAIN_WITHOUT_KERNELS
// A recipe's `precision: auto` asks the device, which tries its kernels. The fuzzer links none, and answers here.
namespace spantrain::inline runtime {
Device imitated(Device device) { return device == Device::meta ? Device::cpu : device; }
DType fastest_precision(Device /*device*/) { return DType::fp32; }
}  // namespace spantrain::inline runtime
#endif
