// The pre-tokenizer: splits text into the pieces within which BPE merges.
#pragma once

#include <cstdint>
#include <memory>
#include <string_view>

struct pcre2_real_code_8;

namespace spantrain::inline data {

// Words with the one sign before them, single digits, runs of signs, runs of spaces.
constexpr std::string_view kTekkenPattern =
    R"([^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+|)"
    R"([^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*|)"
    R"(\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+)";

constexpr std::string_view kGpt2Pattern =
    R"('s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+)";

// A downloaded tokenizer's regex could take unbounded time. So the matching steps of an unfamiliar pattern are counted,
// and too many for the size of the text are an InputError.
class Splitter {
 public:
  explicit Splitter(std::string_view pattern);

  // Visits, in order, the matches in `text` and what lies between them. `text` must be valid UTF-8.
  template <class Visit>
  void for_each_piece(std::string_view text, Visit visit) const {
    Progress progress{kSteps + kStepsPerByte * static_cast<std::int64_t>(text.size())};
    for (std::size_t at = 0; at < text.size();) {
      const std::size_t quick = is_tekken_ ? ascii_tekken_piece(text.substr(at)) : 0;
      const Match match = quick > 0 ? Match{at, at + quick} : next_match(text, at, progress);
      if (match.begin > at) visit(text.substr(at, match.begin - at));
      if (match.end > match.begin) visit(text.substr(match.begin, match.end - match.begin));
      at = match.end;
    }
  }

 private:
  static constexpr std::int64_t kSteps = 1 << 12;
  static constexpr std::int64_t kStepsPerByte = 1 << 10;

  struct Progress {
    std::int64_t steps_left = 0;
    std::int64_t position = 0;
  };
  struct Match {
    std::size_t begin;
    std::size_t end;
  };
  // The size of kTekkenPattern's match at the start of `text`, where plain ASCII settles it quickly; else 0.
  static std::size_t ascii_tekken_piece(std::string_view text);
  // Without one, an empty match at the end of the text.
  Match next_match(std::string_view text, std::size_t from, Progress& progress) const;

  std::shared_ptr<pcre2_real_code_8> code_;
  bool is_tekken_;
  bool counts_steps_;
  bool compiled_to_machine_code_ = false;
};

}  // namespace spantrain::inline data
