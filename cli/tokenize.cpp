// spantrain tokenize: a file's token ids as one JSON list.
#include "cli/commands.h"
#include "core/text.h"
#include "data/tokenizer.h"

namespace spantrain {

void run_tokenize(const TokenizeOptions& options) {
  const std::string text = read_text(options.file, LineEnds::keep);
  std::string ids;
  for (const Index token : Tokenizer::from_file(options.tokenizer).encode(text)) {
    if (!ids.empty()) ids += ", ";
    ids += std::to_string(token);
  }
  fmt::print("[{}]\n", ids);
}

}  // namespace spantrain
