// Cuts text that arrives in pieces just before the first of some stop texts.
#pragma once

#include <string>
#include <string_view>
#include <utility>
#include <vector>

namespace spantrain::inline inference {

class StopTexts {
 public:
  // No stop text may be empty.
  explicit StopTexts(std::vector<std::string> stops) : stops_(std::move(stops)) {}

  // Returns the text that is now known to come before any stop text. What may be the start of one is held back.
  std::string push(std::string_view text);
  // Returns what was held back, once no more text can come.
  std::string finish() { return std::exchange(held_, {}); }
  bool matched() const { return matched_; }

 private:
  std::vector<std::string> stops_;
  std::string held_;
  bool matched_ = false;
};

}  // namespace spantrain::inline inference
