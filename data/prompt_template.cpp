#include "data/prompt_template.h"

#include <algorithm>

#include "core/text.h"
#include "data/chat/chat_format.h"

namespace spantrain::inline data {
namespace {

constexpr std::string_view kPrompt = "{prompt}";
constexpr std::string_view kStartOfTurn = "<|im_start|>";
constexpr std::string_view kNemotron =
    "<|im_start|>system\n<|im_end|>\n<|im_start|>user\n{prompt}<|im_end|>\n<|im_start|>assistant\n<think></think>";

std::string_view without_prefix(std::string_view text, std::string_view prefix) {
  return text.starts_with(prefix) ? text.substr(prefix.size()) : text;
}

}  // namespace

bool is_template_path(std::string_view name_or_text) {
  return name_or_text.ends_with(".jinja") && name_or_text.find(kPrompt) == std::string_view::npos;
}

bool names_chat_template(std::string_view name_or_text) {
  return name_or_text == "model" || is_template_path(name_or_text);
}

PromptTemplate::PromptTemplate(std::string_view name_or_text) : is_chat_(name_or_text == "nemotron") {
  const bool is_plain = name_or_text == "plain" || name_or_text == "auto";
  const std::string_view text = is_plain ? kPrompt : is_chat_ ? kNemotron : name_or_text;
  const auto parts = split(text, kPrompt);
  require(
      parts.size() == 2,
      "the template '{}' is not auto, plain, model, nemotron, a path that ends in .jinja, or text that holds {} once",
      text, kPrompt);
  before_ = parts[0];
  after_ = parts[1];
  between_turns_ = "\n" + before_;
  if (is_chat_) turn_marks_.emplace_back(kStartOfTurn);
}

PromptTemplate::PromptTemplate(std::string_view name_or_text, const Tokenizer& tokenizer)
    : PromptTemplate(names_chat_template(name_or_text) ? "plain" : name_or_text) {
  version_ = tokenizer.version();
  begin_text_ = tokenizer.begin_text();
  if (version_ == DataVersion::first) turn_marks_.clear();
  const bool prefers_own = version_ != DataVersion::first && !tokenizer.config().chat_templates.empty();
  if (names_chat_template(name_or_text) || (is_chat_ && prefers_own)) {
    chat_format_ = std::make_shared<const ChatFormat>(tokenizer);
    use_model_template();
    for (const Index token : tokenizer.encode(without_prefix(before_, begin_text_))) {
      if (tokenizer.is_added(token)) turn_marks_.emplace_back(tokenizer.bytes_of(token));
    }
    return;
  }
  if (is_chat_) {
    end_of_turn_ = tokenizer.find(kEndOfTurn);
    return;
  }
  before_ = with_begin_text(before_);
  if (name_or_text != "auto" || !prefers_own) return;
  try {
    chat_format_ = std::make_shared<const ChatFormat>(tokenizer);
  } catch (const InputError& error) {
    chat_format_error_ = error.what();  // A run without conversations does not need it.
  }
}

void PromptTemplate::use_model_template() {
  const TurnDelimiters& delimiters = chat_format_->delimiters();
  is_chat_ = true;
  turn_marks_.clear();
  before_ = delimiters.before_question;
  after_ = delimiters.after_question;
  between_turns_ = delimiters.between_turns;
  end_of_turn_ = delimiters.end_token;
}

bool PromptTemplate::is_applied_to(std::string_view prompt) const {
  const std::string_view text = without_prefix(prompt, begin_text_);
  if (text.starts_with(without_prefix(before_, begin_text_)) && text.ends_with(after_)) return true;
  return std::ranges::any_of(turn_marks_, [text](const std::string& mark) { return text.starts_with(mark); });
}

std::string PromptTemplate::apply(std::string_view prompt) const {
  if (is_applied_to(prompt)) return before_.starts_with(begin_text_) ? with_begin_text(prompt) : std::string(prompt);
  if (!is_chat_ || !chat_format_) return std::string(before_).append(prompt).append(after_);
  return chat_format_->prompt({{{"user", std::string(prompt)}}, {{"enable_thinking", false}}});
}

std::string PromptTemplate::apply_after_answer(std::string_view prompt) const {
  return "\n" + std::string(without_prefix(apply(prompt), begin_text_));
}

std::string PromptTemplate::with_begin_text(std::string_view text) const {
  return std::string(begin_text_).append(without_prefix(text, begin_text_));
}

const ChatFormat* PromptTemplate::chat_format() const {
  require(chat_format_error_.empty(), "{}. To train without it, set data.template to plain, or to another .jinja file",
          chat_format_error_);
  return chat_format_.get();
}

std::optional<Index> PromptTemplate::end_of_any_turn() const {
  return chat_format_ ? chat_format_->delimiters().end_token : end_of_turn_;
}

std::string chat_prompt(const Tokenizer& tokenizer, std::string_view question) {
  return ChatFormat(tokenizer).prompt({{{"user", std::string(question)}}});
}

}  // namespace spantrain::inline data
