#include "data/bpe/splitter.h"

#define PCRE2_CODE_UNIT_WIDTH 8
#include <pcre2.h>

#include <array>
#include <cstdint>
#include <string>
#include <utility>

#include "core/error.h"

namespace spantrain::inline data {
namespace {

std::string describe(int error) {
  std::array<PCRE2_UCHAR, 256> message{};
  pcre2_get_error_message(error, message.data(), message.size());
  return reinterpret_cast<const char*>(message.data());
}

PCRE2_SPTR units_of(std::string_view text) { return reinterpret_cast<PCRE2_SPTR>(text.data()); }

enum class Kind : std::uint8_t { upper, lower, digit, sign, space, line_end, other, end };

constexpr std::array<Kind, 256> kKinds = [] {
  std::array<Kind, 256> kinds{};
  kinds.fill(Kind::other);
  for (int byte = '!'; byte <= '~'; ++byte) kinds[byte] = Kind::sign;
  for (int byte = 'A'; byte <= 'Z'; ++byte) kinds[byte] = Kind::upper;
  for (int byte = 'a'; byte <= 'z'; ++byte) kinds[byte] = Kind::lower;
  for (int byte = '0'; byte <= '9'; ++byte) kinds[byte] = Kind::digit;
  kinds[' '] = Kind::space;
  kinds['\r'] = kinds['\n'] = Kind::line_end;
  return kinds;
}();

// Those of the families that we load. Llama 3's and Qwen's differ only in their digits.
bool is_known_pattern(std::string_view pattern) {
  const auto with_digits = [](std::string_view digits) {
    return fmt::format("{}{}{}", R"((?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|)", digits,
                       R"(| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+)");
  };
  return pattern == kTekkenPattern || pattern == kGpt2Pattern || pattern == R"(\p{N})" || pattern == R"(\p{N}+)" ||
         pattern == with_digits(R"(\p{N})") || pattern == with_digits(R"(\p{N}{1,3})");
}

}  // namespace

Splitter::Splitter(std::string_view pattern)
    : is_tekken_(pattern == kTekkenPattern), counts_steps_(!is_known_pattern(pattern)) {
  int error = 0;
  PCRE2_SIZE offset = 0;
  // In Oniguruma, which such patterns are written for, ^ and $ match at every line.
  constexpr auto kOptions = PCRE2_UTF | PCRE2_UCP | PCRE2_MULTILINE | PCRE2_NEVER_BACKSLASH_C;
  code_.reset(pcre2_compile(units_of(pattern), pattern.size(), kOptions | (counts_steps_ ? PCRE2_AUTO_CALLOUT : 0),
                            &error, &offset, nullptr),
              &pcre2_code_free);
  if (!code_) throw InputError("the split pattern is unsupported at character {}: {}", offset, describe(error));
  compiled_to_machine_code_ = pcre2_jit_compile(code_.get(), PCRE2_JIT_COMPLETE) == 0;
}

std::size_t Splitter::ascii_tekken_piece(std::string_view text) {
  const auto kind = [&](std::size_t at) {
    return at < text.size() ? kKinds[static_cast<unsigned char>(text[at])] : Kind::end;
  };
  const auto skip = [&](std::size_t at, Kind run) {
    while (kind(at) == run) ++at;
    return at;
  };
  const Kind first = kind(0);
  if (first == Kind::digit) return 1;
  if (first == Kind::line_end || first == Kind::other) return 0;

  const std::size_t word = first == Kind::sign || first == Kind::space ? 1 : 0;
  std::size_t end = skip(skip(word, Kind::upper), Kind::lower);
  if (end > word) return kind(end) == Kind::other ? 0 : end;
  if (first == Kind::space && kind(1) != Kind::sign) return kind(1) == Kind::digit ? 1 : 0;

  end = skip(1, Kind::sign);
  if (kind(end) == Kind::other) return 0;
  while (kind(end) == Kind::line_end || (kind(end) == Kind::sign && text[end] == '/')) ++end;
  return end;
}

Splitter::Match Splitter::next_match(std::string_view text, std::size_t from, Progress& progress) const {
  thread_local const std::unique_ptr<pcre2_match_data, decltype(&pcre2_match_data_free)> match(
      pcre2_match_data_create(1, nullptr), &pcre2_match_data_free);
  thread_local const std::unique_ptr<pcre2_match_context, decltype(&pcre2_match_context_free)> counting(
      pcre2_match_context_create(nullptr), &pcre2_match_context_free);
  // Called before each item of the pattern. The bytes that the last one passed over count too.
  const auto count_step = [](pcre2_callout_block* block, void* data) {
    Progress& so_far = *static_cast<Progress*>(data);
    const auto position = static_cast<std::int64_t>(block->current_position);
    so_far.steps_left -= 1 + std::abs(position - std::exchange(so_far.position, position));
    return so_far.steps_left < 0 ? PCRE2_ERROR_MATCHLIMIT : 0;
  };
  if (counts_steps_) pcre2_set_callout(counting.get(), count_step, &progress);
  constexpr auto kOptions = PCRE2_NO_UTF_CHECK | PCRE2_NOTEMPTY_ATSTART;
  const auto search = compiled_to_machine_code_ ? &pcre2_jit_match : &pcre2_match;
  const int status = search(code_.get(), units_of(text), text.size(), from, kOptions, match.get(),
                            counts_steps_ ? counting.get() : nullptr);
  if (status == PCRE2_ERROR_NOMATCH) return {text.size(), text.size()};
  if (status < 0) throw InputError("the tokenizer's split pattern fails on this text: {}", describe(status));
  const PCRE2_SIZE* const offsets = pcre2_get_ovector_pointer(match.get());
  return {offsets[0], offsets[1]};
}

}  // namespace spantrain::inline data
