// tokenize_once TOKENIZER FILE: prints the seconds that loading takes, and then encoding. See tokenize_speed.py.
#include <chrono>
#include <cstdio>

#include "core/text.h"
#include "data/tokenizer.h"

int main(int argc, char** argv) try {
  using spantrain::Tokenizer;
  using Clock = std::chrono::steady_clock;
  using Seconds = std::chrono::duration<double>;
  spantrain::require(argc == 3, "usage: tokenize_once TOKENIZER FILE");
  const std::string text = spantrain::read_text(argv[2], spantrain::LineEnds::keep);

  const auto start = Clock::now();
  const Tokenizer tokenizer = Tokenizer::from_file(argv[1]);
  const auto loaded = Clock::now();
  const auto tokens = tokenizer.encode(text);
  const auto encoded = Clock::now();
  fmt::print("{} {}\n", Seconds(loaded - start).count(), Seconds(encoded - loaded).count());
  return 0;
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 1;
}
