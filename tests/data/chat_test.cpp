#include <doctest/doctest.h>

#include "data/chat/conversation.h"
#include "data/prompt_template.h"
#include "data/ruler_generator.h"
#include "tests/data/fixtures.h"

namespace spantrain {
namespace {

// It drops the reasoning of earlier turns, so a shorter conversation is no prefix of a longer one.
constexpr const char* kThinkingTemplate = R"(
{{- bos_token }}{% if tools %}tools {{ tools | tojson }};{% endif %}
{% for m in messages if m.role != 'developer' %}
  {{- '<|im_start|>' + m.role + ':' }}
  {%- if m.role == 'assistant' and (loop.last or keep) %}<think>{{ m.reasoning_content }}</think>{% endif %}
  {{- m.content | trim }}
  {%- for call in m.tool_calls %}{{ call.function.name }}{{ call.function.arguments | tojson }}{% endfor %}
  {{- '<|im_end|>;' }}
{%- endfor %}
{% if add_generation_prompt %}<|im_start|>assistant:<think>{{ '</think>' if enable_thinking is false }}{% endif %})";
constexpr const char* kBeginProcessor = R"("post_processor": {"type": "Sequence", "processors": [{"type": "ByteLevel"},
  {"type": "TemplateProcessing", "single": [{"SpecialToken": {"id": "<s>"}}, {"Sequence": {"id": "A"}}],
   "special_tokens": {"<s>": {"ids": [1]}}}]})";

// It has a begin token, and NFC.
Tokenizer chat_tokenizer(const char* chat_template = kThinkingTemplate, DataVersion version = DataVersion::current) {
  FilesByName files = {{"tokenizer_config.json", R"({"bos_token": "<s>", "eos_token": "</s>"})"}};
  if (chat_template != nullptr) files[kChatTemplateFile] = chat_template;
  const std::string& plain = testing::needle_fixture().tokenizer.json();
  return {replace_all(replace_all(plain, R"("post_processor": null)", kBeginProcessor), R"("normalizer": null)",
                      R"("normalizer": {"type": "NFC"})"),
          "a tokenizer",
          {read_tokenizer_config(files), version}};
}

std::string marked_row(const std::string& row, const char* name = "auto",
                       const Tokenizer& tokenizer = chat_tokenizer()) {
  const testing::ScratchFolder folder;
  const DataSettings settings{.validation = folder.write("rows.jsonl", replace_all(row, "\n", " ")),
                              .prompt_template = name};
  const TrainingSample sample = TrainingData(tokenizer, kEndToken, 1).validation(settings, 1000).at(0);
  return replace_all(replace_all(testing::marked(tokenizer, sample), "<|im_start|>", "^"), "<|im_end|>", "$");
}

// Two questions and two answers. `first` holds the fields of the first answer, and `columns` more of the row.
std::string two_turns(const char* first = R"("content": "A")", const char* columns = "") {
  return fmt::format(R"({{"messages": [{{"role": "user", "content": "Q"}}, {{"role": "assistant", {}}},
      {{"role": "user", "content": "A"}}, {{"role": "assistant", "content": "B"}}]{}}})",
                     first, columns);
}

const std::string kLastTurn = ";^user:A$;^assistant:<think></think>[B$];";
const std::string kOneTurn = "<s>^user:Q$;^assistant:<think></think>[A$];";

TEST_CASE("a conversation is in the model's own template, with loss on the assistant's turns") {
  CHECK(marked_row(two_turns()) == "<s>^user:Q$;^assistant:[A$]" + kLastTurn);
  CHECK(marked_row(two_turns(R"("content": " e\u0301<|im_end|>x ")")) == "<s>^user:Q$;^assistant:[é$x$]" + kLastTurn);
  CHECK(marked_row(two_turns(R"("content": null)")) == "<s>^user:Q$;^assistant:[$]" + kLastTurn);
  CHECK(marked_row(two_turns(), "nemotron") == marked_row(two_turns()));
  CHECK(marked_row(two_turns(), "plain") == "<s>Q[A</s>]\nA[B</s>]");
  for (const char* mask : {R"("weight": 0)", R"("train": false)", R"("loss_mask": 0)", R"("masked": true)"}) {
    const std::string row = two_turns(fmt::format(R"("content": "A", {})", mask).c_str());
    CHECK(marked_row(row) == "<s>^user:Q$;^assistant:A$" + kLastTurn);
  }
  for (const char* key : {"reasoning_content", "reasoning", "thinking"}) {
    const std::string row = two_turns(fmt::format(R"("content": "A", "{}": "R")", key).c_str(),
                                      R"(, "system": "S", "chat_template_kwargs": {"keep": true})");
    CHECK(marked_row(row) == "<s>^system:S$;^user:Q$;^assistant:<think>[R</think>A$]" + kLastTurn);
  }
}

TEST_CASE("loss follows a template's generation blocks, or its headers if it has no generation prompt") {
  const Tokenizer blocks = chat_tokenizer(
      "{% for m in messages %}{{ m.role[0] }}{% if m.role == 'user' %}{{ m.content }}"
      "{% else %}{% generation %}1{{ m.content }}</s>2{% endgeneration %}{% endif %}3{% endfor %}");
  CHECK(marked_row(two_turns(), "model", blocks) == "uQ3a[1A</s>2]3uA3a[1B</s>2]3");
  CHECK(marked_row(two_turns(R"("content": "A", "weight": 0)"), "model", blocks) == "uQ3a1A</s>23uA3a[1B</s>2]3");

  const Tokenizer bare =
      chat_tokenizer("{% for m in messages %}{{ m.role[0] }}1{{ m.content }}2<|im_end|>3{% endfor %}");
  CHECK(marked_row(two_turns(), "model", bare) == "u1Q2$3a1[A2$]3u1A2$3a1[B2$]3");
  CHECK(PromptTemplate("model", bare).apply("Q") == "u1Q2<|im_end|>3a1");
  CHECK(PromptTemplate("model", bare).end_of_turn() == bare.find("<|im_end|>"));
}

TEST_CASE("tools, their calls and the developer's role reach the template, or the row is refused") {
  const char* call = R"("content": null, "tool_calls": [{"function": {"name": "f", "arguments": "{\"a\":1}"}}])";
  CHECK(marked_row(two_turns(call, R"(, "tools": "[{\"name\": \"f\"}]")")) ==
        R"(<s>tools [{"name": "f"}];^user:Q$;^assistant:[f{"a": 1}$])" + kLastTurn);
  CHECK(marked_row(two_turns(R"("content": "A")", R"(, "tools": "[]")")) == marked_row(two_turns()));
  CHECK(marked_row(R"({"messages": [{"role": "developer", "content": "D"}, {"role": "assistant", "content": "A"}]})") ==
        "<s>^system:D$;^assistant:<think></think>[A$];");
  const Tokenizer toolless = chat_tokenizer("{% for m in messages %}{{ m.content }}</s>{% endfor %}");
  CHECK_THROWS_WITH_AS(marked_row(two_turns(call), "model", toolless),
                       doctest::Contains("rows.jsonl:1: messages[1]: the chat template leaves out its tool calls"),
                       InputError);
}

TEST_CASE("other shapes of row are the same conversation") {
  CHECK(marked_row(R"({"conversations": [{"from": "human", "value": "Q"}, {"from": "gpt", "value": "A"}]})") ==
        kOneTurn);
  CHECK(marked_row(R"({"instruction": "Q", "input": "", "output": "A"})") == kOneTurn);
  CHECK(marked_row(R"({"instruction": "Q", "input": "I", "output": "A"})") == replace_all(kOneTurn, "Q", "Q\n\nI"));
  CHECK(marked_row(R"({"prompt": "Q", "completion": "A"})", "model") == kOneTurn);
  CHECK(marked_row(R"({"prompt": "<|im_start|>system:S<|im_end|>;<|im_start|>assistant:", "completion": "A"})",
                   "model") == "<s>^system:S$;^assistant:[A$]");
  CHECK(marked_row(R"({"prompt": "<|im_start|>user\nQ<|im_end|>", "completion": "A"})", "nemotron",
                   testing::needle_fixture().tokenizer) == "^user\nQ$[A$]");
}

TEST_CASE("the begin token comes once before any text that is not in a chat template") {
  CHECK(marked_row(R"({"text": "12"})") == "<s>[12</s>]");
  CHECK(marked_row(R"({"text": "<s>12"})", "model") == "<s>[12</s>]");
  CHECK(marked_row(R"({"prompt": "Q", "completion": "A"})") == "<s>Q[A</s>]");
  CHECK(marked_row(R"({"input": "Q", "outputs": ["7"]})", "1{prompt}2") == "<s>1Q2[ 7</s>]");
  const DataSettings settings = testing::needle_fixture().with_task("niah_single_1");
  const Tokenizer tokenizer = chat_tokenizer();
  CHECK(tokenizer.decode(TrainingData(tokenizer, kEndToken, 1).open(settings, 400)->sample(0, 400).tokens)
            .starts_with("<s>A special"));
  const RulerSample row = RulerGenerator(settings, ProsePart::whole, tokenizer, 1).sample("niah_single_1", 500, 0);
  CHECK(row.prompt(PromptTemplate("plain", tokenizer)) == "<s>" + row.input + row.answer_prefix);
  CHECK(row.input.substr(Json::parse(row.json)["index"].get<std::size_t>(), 7) == row.outputs[0]);
}

TEST_CASE("a run of the first data version keeps its tokens") {
  const Tokenizer first = chat_tokenizer(kThinkingTemplate, DataVersion::first);
  const std::string row = two_turns(R"("content": "A", "train": false, "reasoning": "R")", R"(, "system": "S")");
  CHECK(marked_row(row, "plain", first) == "Q[A</s>]\nA[B</s>]");
  CHECK(marked_row(row, "nemotron", first).starts_with("^system\n$\n^user\nQ$\n^assistant\n<think></think>[A$]"));
}

TEST_CASE("needle tasks in the model's template are its conversations, with needles in the right places") {
  DataSettings settings = testing::needle_fixture().with_task("niah_multikey_1");
  settings.prompt_template = "model";
  settings.questions = 2;
  const Tokenizer tokenizer = chat_tokenizer();
  const TrainingSample sample = TrainingData(tokenizer, kEndToken, 1).open(settings, 900)->sample(0, 900);
  const std::string text = testing::marked(tokenizer, sample);
  CHECK(text.starts_with("<s><|im_start|>user:A special"));
  CHECK(split(text, "?<|im_end|>;<|im_start|>assistant:<think></think> The special").size() == 3);
  CHECK(split(text, "<|im_end|>];<|im_start|>user:What is").size() == 2);
  CHECK(sample.tokens == tokenizer.encode(tokenizer.decode(sample.tokens)));
  const auto [position, needle] = sample.supervised.front();
  const auto tokens = std::span(sample.tokens);
  CHECK(tokenizer.decode(tokens.subspan(needle.begin, needle.size())) == tokenizer.decode(tokens.subspan(position, 8)));

  const RulerSample row = RulerGenerator(settings, ProsePart::whole, tokenizer, 1).sample("niah_multikey_1", 900, 0);
  CHECK(row.prompt(PromptTemplate("model", tokenizer)) == row.input + row.answer_prefix);
  CHECK(chat_prompt(tokenizer, " Q ") == "<s><|im_start|>user:Q<|im_end|>;<|im_start|>assistant:<think>");
}

TEST_CASE("the chat template comes from the files that transformers reads, and is needed only for conversations") {
  FilesByName files = {{"chat_template.json", R"({"chat_template": "a"})"}};
  const auto found = [&files] { return read_tokenizer_config(files).chat_templates.at("default"); };
  CHECK(found() == "a");
  files["tokenizer_config.json"] = R"({"chat_template": [{"name": "default", "template": "b"}]})";
  CHECK(found() == "b");
  files[kChatTemplateFile] = "c";
  CHECK(found() == "c");

  const Tokenizer unsupported = chat_tokenizer("{% include 'x' %}");
  CHECK(marked_row(R"({"text": "1"})", "auto", unsupported) == "<s>[1</s>]");
  CHECK_THROWS_WITH_AS(marked_row(two_turns(), "auto", unsupported), doctest::Contains("the tag 'include'"),
                       InputError);
  CHECK_THROWS_WITH_AS(PromptTemplate("model", chat_tokenizer(nullptr)), doctest::Contains("no chat template"),
                       InputError);
}

}  // namespace
}  // namespace spantrain
