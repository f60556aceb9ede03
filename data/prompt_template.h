// The text that goes around a prompt.
#pragma once

#include <string>
#include <string_view>

namespace spantrain {

constexpr std::string_view kEndOfTurn = "<|im_end|>";

class PromptTemplate {
 public:
  // "plain", "nemotron" (its chat turn, thinking off) or text that holds {prompt} once; else an InputError.
  explicit PromptTemplate(std::string_view name_or_text = "plain");

  // A prompt that is in this template already stays as it is.
  std::string apply(std::string_view prompt) const;
  const std::string& before() const { return before_; }
  const std::string& after() const { return after_; }
  bool is_nemotron() const { return is_nemotron_; }

 private:
  std::string before_;
  std::string after_;
  bool is_nemotron_;
};

}  // namespace spantrain
