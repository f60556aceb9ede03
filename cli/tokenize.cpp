// spantrain tokenize: a file's token ids as one JSON list.
#include "cli/commands.h"
#include "core/text.h"
#include "data/tokenizer.h"
#include "inference/read_model.h"

namespace spantrain::inline cli {
namespace {

struct TokenizeOptions {
  std::filesystem::path tokenizer;
  std::filesystem::path file;
};

void run_tokenize(const TokenizeOptions& options) {
  const std::string text = read_text(options.file, LineEnds::keep);
  std::string ids;
  for (const Index token : open_tokenizer(options.tokenizer).encode(text)) {
    if (!ids.empty()) ids += ", ";
    ids += std::to_string(token);
  }
  fmt::print("[{}]\n", ids);
}

}  // namespace

void add_tokenize(Program& program) {
  const auto options = std::make_shared<TokenizeOptions>();
  Command command(program, "tokenize", "Print a text's token ids", "--tokenizer runs/demo/export README.md");
  command.path("FILE", "", "The text file to tokenize", options->file).required();
  command.path("--tokenizer", "PATH", kTokenizerHelp, options->tokenizer).required();
  command.runs([options] { run_tokenize(*options); });
}

}  // namespace spantrain::inline cli
