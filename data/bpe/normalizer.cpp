#include "data/bpe/normalizer.h"

#include "core/text.h"
#include "data/unicode.h"

namespace spantrain::inline data {
namespace {

// Steps that each lengthen the text would multiply. One normal form lengthens it elevenfold at most.
constexpr std::size_t kMostGrowth = 64;

std::string without_accents(std::string_view text) {
  std::string kept;
  for (; !text.empty(); text.remove_prefix(first_character(text).size())) {
    if (!is_mark(code_point(text))) kept += first_character(text);
  }
  return kept;
}

std::string after_step(std::string_view text, const NormalizerStep& step) {
  using Kind = NormalizerStep::Kind;
  switch (step.kind) {
    case Kind::nfc:
      return in_normal_form(text, NormalForm::nfc);
    case Kind::nfd:
      return in_normal_form(text, NormalForm::nfd);
    case Kind::nfkc:
      return in_normal_form(text, NormalForm::nfkc);
    case Kind::nfkd:
      return in_normal_form(text, NormalForm::nfkd);
    case Kind::lowercase:
      return unicode_lower(text);
    case Kind::strip_accents:
      return without_accents(text);
    case Kind::strip_left:
      return std::string(strip_left(text));
    case Kind::strip_right:
      return std::string(strip_right(text));
    default:
      return replace_all(text, step.from, step.to);
  }
}

}  // namespace

std::string normalize(std::string_view text, std::span<const NormalizerStep> steps) {
  std::string result(text);
  for (const NormalizerStep& step : steps) {
    result = after_step(result, step);
    require(result.size() <= kMostGrowth * text.size(), "the normalizer makes the text over {} times as long",
            kMostGrowth);
  }
  return result;
}

std::string_view strip_left(std::string_view text) {
  while (!text.empty() && is_white_space(code_point(text))) text.remove_prefix(first_character(text).size());
  return text;
}

std::string_view strip_right(std::string_view text) {
  while (!text.empty() && is_white_space(code_point(last_character(text))))
    text.remove_suffix(last_character(text).size());
  return text;
}

}  // namespace spantrain::inline data
