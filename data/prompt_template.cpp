#include "data/prompt_template.h"

#include "core/text.h"

namespace spantrain {
namespace {

constexpr std::string_view kPrompt = "{prompt}";
constexpr std::string_view kNemotron =
    "<|im_start|>system\n<|im_end|>\n<|im_start|>user\n{prompt}<|im_end|>\n<|im_start|>assistant\n<think></think>";

}  // namespace

PromptTemplate::PromptTemplate(std::string_view name_or_text) : is_nemotron_(name_or_text == "nemotron") {
  const std::string_view text = name_or_text == "plain" ? kPrompt : is_nemotron_ ? kNemotron : name_or_text;
  const auto parts = split(text, kPrompt);
  require(parts.size() == 2, "the template '{}' is not plain, nemotron, or text that holds {} once", text, kPrompt);
  before_ = parts[0];
  after_ = parts[1];
}

std::string PromptTemplate::apply(std::string_view prompt) const {
  if (prompt.starts_with(before_) && prompt.ends_with(after_)) return std::string(prompt);
  return std::string(before_).append(prompt).append(after_);
}

}  // namespace spantrain
