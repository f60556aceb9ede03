// Reads a recipe file into a Node tree, allowing for the ways in which editors save text.
#include <algorithm>

#include "config/node.h"
#include "core/encoding.h"
#include "core/input_file.h"
#include "core/text.h"
#include "core/utf8.h"

namespace spantrain::inline config {
namespace {

constexpr Index kLargestRecipe = Index{16} << 20;

// In a key or a value; with `quoted_too`, also in one that is in quotes.
bool holds_text(const Node& node, std::string_view part, bool quoted_too) {
  const bool in_value = (quoted_too || !node.quoted) && node.text.find(part) != std::string::npos;
  return in_value || node.key.find(part) != std::string::npos ||
         std::ranges::any_of(node.children, [&](const Node& child) { return holds_text(child, part, quoted_too); });
}

// YAML treats a no-break space as a letter, so a recipe copied from a web page would fail for no visible reason.
void refuse_no_break_spaces(const std::string& text, const std::string& source) {
  Index number = 0;
  for (std::string_view rest = text; !rest.empty();
       rest.remove_prefix(std::min(rest.find('\n'), rest.size() - 1) + 1)) {
    ++number;
    // Those in the indentation, or straight after the line's first key.
    const std::size_t at = rest.find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789_-: ");
    const std::string_view before = rest.substr(0, at);
    const bool is_layout = before.find_first_not_of("- ") == std::string_view::npos || before.ends_with(':');
    require(at == std::string_view::npos || !is_layout || !rest.substr(at).starts_with("\u00A0"),
            "{}:{}: a no-break space (U+00A0), as in text that is copied from a web page; type a plain space", source,
            number);
  }
}

Node parse_recipe_file(const std::string& text, const std::filesystem::path& path) {
  Node root;
  try {
    root = parse_yaml(text, path, std::filesystem::absolute(path).parent_path());
  } catch (const InputError&) {
    refuse_no_break_spaces(text, path);
    throw;
  }
  if (holds_text(root, "\u00A0", false)) refuse_no_break_spaces(text, path);
  return root;
}

}  // namespace

Node read_yaml(const std::filesystem::path& path) {
  const std::string bytes = read_at_most(path, kLargestRecipe);
  if (Encoding::of(bytes).unit == 1 && valid_utf8_prefix(bytes) < bytes.size()) {
    Utf8Stream valid;
    std::string text = valid.push(bytes);
    try {
      Node root = parse_recipe_file(decode_text(text += valid.finish(), path.native()), path);
      if (!holds_text(root, "\uFFFD", true)) return root;
    } catch (const InputError&) {
      // Report the wrong encoding first.
    }
  }
  return parse_recipe_file(decode_text(bytes, path.native()), path);
}

}  // namespace spantrain::inline config
