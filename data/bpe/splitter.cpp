#include "data/bpe/splitter.h"

#define PCRE2_CODE_UNIT_WIDTH 8
#include <pcre2.h>

#include <array>
#include <string>

#include "core/error.h"

namespace spantrain {
namespace {

std::string describe(int error) {
  std::array<PCRE2_UCHAR, 256> message{};
  pcre2_get_error_message(error, message.data(), message.size());
  return reinterpret_cast<const char*>(message.data());
}

PCRE2_SPTR units_of(std::string_view text) { return reinterpret_cast<PCRE2_SPTR>(text.data()); }

}  // namespace

Splitter::Splitter(std::string_view pattern) {
  int error = 0;
  PCRE2_SIZE offset = 0;
  // In Oniguruma, which such patterns are written for, ^ and $ match at every line.
  constexpr auto kOptions = PCRE2_UTF | PCRE2_UCP | PCRE2_MULTILINE | PCRE2_NEVER_BACKSLASH_C;
  code_.reset(pcre2_compile(units_of(pattern), pattern.size(), kOptions, &error, &offset, nullptr), &pcre2_code_free);
  if (!code_) throw InputError("the split pattern is unsupported at character {}: {}", offset, describe(error));
  compiled_to_machine_code_ = pcre2_jit_compile(code_.get(), PCRE2_JIT_COMPLETE) == 0;
}

Splitter::Match Splitter::next_match(std::string_view text, std::size_t from) const {
  thread_local const std::unique_ptr<pcre2_match_data, decltype(&pcre2_match_data_free)> match(
      pcre2_match_data_create(1, nullptr), &pcre2_match_data_free);
  constexpr auto kOptions = PCRE2_NO_UTF_CHECK | PCRE2_NOTEMPTY_ATSTART;
  const auto search = compiled_to_machine_code_ ? &pcre2_jit_match : &pcre2_match;
  const int status = search(code_.get(), units_of(text), text.size(), from, kOptions, match.get(), nullptr);
  if (status == PCRE2_ERROR_NOMATCH) return {text.size(), text.size()};
  if (status < 0) throw InputError("the tokenizer's split pattern fails on this text: {}", describe(status));
  const PCRE2_SIZE* const offsets = pcre2_get_ovector_pointer(match.get());
  return {offsets[0], offsets[1]};
}

}  // namespace spantrain
