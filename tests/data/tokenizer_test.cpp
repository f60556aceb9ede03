#include "data/tokenizer.h"

#include <doctest/doctest.h>

#include <algorithm>
#include <map>
#include <thread>

#include "core/text.h"
#include "data/bpe/learner.h"
#include "tests/data/fixtures.h"

namespace spantrain {
namespace {

using doctest::Contains;
using Tokens = std::vector<Index>;

constexpr std::string_view kSmallFile = R"({
  "normalizer": null,
  "added_tokens": [{"id": 12, "content": "<x>", "lstrip": false}, {"id": 13, "content": "<x>b"}],
  "pre_tokenizer": {"type": "ByteLevel", "add_prefix_space": false, "use_regex": true},
  "decoder": {"type": "ByteLevel"},
  "model": {"type": "BPE", "dropout": null, "ignore_merges": false,
    "vocab": {"a": 0, "b": 1, "c": 2, "Ġ": 3, "bc": 4, "ab": 5, "abc": 6, "aa": 7, "Ġa": 8, "'": 9, "s": 10, "sa": 11},
    "merges": ["b c", "a b", "a a", "Ġ a", "s a"]}})";

Tokenizer small_tokenizer(std::string_view from = "BPE", std::string_view to = "BPE") {
  return {replace_all(kSmallFile, from, to), "small.json"};
}

std::vector<std::string_view> pieces(const Splitter& splitter, std::string_view text) {
  std::vector<std::string_view> found;
  splitter.for_each_piece(text, [&](std::string_view piece) { found.push_back(piece); });
  return found;
}

// Counts every pair afresh before each merge.
std::vector<std::pair<TokenId, TokenId>> plain_merges(std::string_view text, TokenId size) {
  std::vector<std::vector<TokenId>> words;
  for (const std::string_view piece : pieces(Splitter(kTekkenPattern), text))
    words.emplace_back(piece.begin(), piece.end());
  std::vector<std::pair<TokenId, TokenId>> merges;
  for (TokenId merged = 256; merged < size; ++merged) {
    std::map<std::pair<TokenId, TokenId>, int> counts;
    for (const auto& word : words) {
      for (std::size_t at = 1; at < word.size(); ++at) ++counts[{word[at - 1], word[at]}];
    }
    const auto best = std::ranges::max_element(counts, {}, [](const auto& entry) { return entry.second; })->first;
    merges.push_back(best);
    for (auto& word : words) {
      for (Index at = 1; at < std::ssize(word); ++at) {
        if (std::pair(word[at - 1], word[at]) == best) *word.erase(word.begin() + at - 1) = merged;
      }
    }
  }
  return merges;
}

std::string random_text(Random& random, std::span<const std::string_view> alphabet, Index size) {
  std::string text;
  for (Index at = 0; at < size; ++at) text += alphabet[random.below(std::ssize(alphabet))];
  return text;
}

}  // namespace

TEST_CASE("merges apply by rank, then from the left, within the pattern's pieces") {
  const Tokenizer tokenizer = small_tokenizer();
  CHECK(tokenizer.encode("abc") == Tokens{0, 4});
  CHECK(tokenizer.encode("aaa ab a") == Tokens{7, 0, 3, 5, 8});
  CHECK(tokenizer.encode("'sa") == Tokens{9, 10, 0});
  CHECK(small_tokenizer(R"("use_regex": true)", R"("use_regex": false)").encode("'sa") == Tokens{9, 11});
  CHECK(small_tokenizer(R"("ignore_merges": false)", R"("ignore_merges": true)").encode("abc") == Tokens{6});
  CHECK(tokenizer.encode("").empty());
  CHECK(tokenizer.count(std::string(200'001, 'a')) == 100'001);
}

TEST_CASE("merges as pairs give the same ids as merges as strings") {
  const Tokenizer pairs =
      small_tokenizer(R"("b c", "a b", "a a", "Ġ a")", R"(["b", "c"], ["a", "b"], ["a", "a"], ["Ġ", "a"])");
  CHECK(pairs.encode("abc aab a") == small_tokenizer().encode("abc aab a"));
}

TEST_CASE("the longest added token is taken whole") {
  const Tokenizer tokenizer = small_tokenizer();
  CHECK(tokenizer.encode("a<x>bc<x><x>") == Tokens{0, 13, 2, 12, 12});
  CHECK(tokenizer.decode(Tokens{8, 12, 15, 99, 4}) == " a<x>bc");
  CHECK(tokenizer.find("<x>") == 12);
  CHECK(!tokenizer.find("</s>"));
  CHECK(tokenizer.vocab_size() == 14);
}

TEST_CASE("added tokens are numbered as the tokenizers library numbers them, unless a run began otherwise") {
  const std::string gapped = replace_all(kSmallFile, R"("id": 12)", R"("id": 40)");
  CHECK(Tokenizer(gapped, "").encode("<x>") == Tokens{12});
  CHECK(Tokenizer(gapped, "", {.version = DataVersion::first}).encode("<x>") == Tokens{40});
  CHECK(small_tokenizer(R"("<x>b")", R"("ab")").encode("abc") == Tokens{5, 2});

  const TokenizerConfig config = read_tokenizer_config(
      {{"tokenizer_config.json", R"({"added_tokens_decoder": {"100": {"content": "cc"}, "20": {"content": "bb"}},)"
                                 R"("pad_token": {"content": "ss"}, "eos_token": "<x>", "add_bos_token": true})"}});
  CHECK(Tokenizer(gapped, "", {config}).encode("bbccss<x>") == Tokens{14, 15, 16, 12});
  CHECK(Tokenizer(gapped, "", {.config = config, .model_vocab_size = 16}).encode("ccss") == Tokens{15, 10, 10});
  const TokenizerConfig older =
      read_tokenizer_config({{"added_tokens.json", R"({"cc": 14})"},
                             {"special_tokens_map.json", R"({"additional_special_tokens": ["ss"]})"}});
  CHECK(Tokenizer(gapped, "", {older}).encode("sscc") == Tokens{15, 14});
}

TEST_CASE("an added token may take the spaces beside it, or stand only as a word") {
  const auto with = [](const char* flag) {
    return small_tokenizer(R"("lstrip": false)", fmt::format(R"("{}": true)", flag));
  };
  CHECK(with("lstrip").encode("a  <x> c") == Tokens{0, 12, 3, 2});
  CHECK(with("rstrip").encode("a <x>  c") == Tokens{0, 3, 12, 2});
  const Tokenizer word = small_tokenizer(R"("<x>", "lstrip": false)", R"("cc", "single_word": true)");
  CHECK(word.encode("cc acc cc") == Tokens{12, 8, 2, 2, 3, 12});
}

TEST_CASE("normalizers, and what save_pretrained leaves behind") {
  const std::string& plain = testing::needle_fixture().tokenizer.json();
  const auto spelt = [&plain](std::string_view normalizer, std::string_view text) {
    const Tokenizer tokenizer(
        replace_all(plain, R"("normalizer": null)", fmt::format(R"("normalizer": {})", normalizer)), "");
    return tokenizer.decode(tokenizer.encode(text));
  };
  CHECK(spelt(R"({"type": "NFC"})", "e\u0301 \uFB01<s>\u0301") == "\u00E9 \uFB01<s>\u0301");
  CHECK(spelt(R"({"type": "NFKC"})", "e\u0301 \uFB01") == "\u00E9 fi");
  CHECK(
      spelt(
          R"({"type": "Sequence", "normalizers": [{"type": "NFD"}, {"type": "StripAccents"}, {"type": "Lowercase"},)"
          R"({"type": "Strip", "strip_left": true}, {"type": "Replace", "pattern": {"String": "t"}, "content": "pp"}]})",
          " \u00C9T\u00C9 ") == "eppe ");
  CHECK(small_tokenizer(R"("normalizer": null)", R"("truncation": {"max_length": 1}, "padding": {"pad_id": 0})")
            .encode("abc") == Tokens{0, 4});
  CHECK(small_tokenizer().encode("a\x04") == Tokens{0});  // a control character that the vocab lacks
}

TEST_CASE("what a tokenizer cannot follow exactly is refused by name") {
  const auto refused = [](std::string_view from, std::string_view to, const char* message) {
    CHECK_THROWS_WITH_AS(small_tokenizer(from, to), Contains(message), InputError);
  };
  refused(R"("normalizer": null)", R"("normalizer": {"type": "Precompiled"})",
          "small.json: the normalizer Precompiled");
  refused(R"("dropout": null)", R"("dropout": 0.1)", "model.dropout");
  refused(R"("dropout": null)", R"("byte_fallback": true)", "model.byte_fallback");
  refused(R"("add_prefix_space": false)", R"("add_prefix_space": true)", "add_prefix_space");
  refused(R"("ByteLevel",)", R"("Metaspace",)", "Metaspace");
  refused(R"("ByteLevel"})", R"("WordPiece"})", "decoder");
  refused("BPE", "Unigram", "Unigram");
  refused("a a", "a z", "merge 3 needs 'z'");
  refused("a a", "a a a", "merge 3 is not two tokens");
  refused(R"("b": 1)", R"("b": 0)", "two tokens have the id 0");
  refused(R"("b": 1)", R"("b": -1)", "the id of 'b'");
  refused("]}}", "", "not a valid tokenizer.json");
  CHECK_THROWS_WITH_AS(Splitter("(a"), Contains("split pattern"), InputError);
  CHECK_THROWS_WITH_AS(small_tokenizer().encode("z"), Contains("no token for the byte 0x7A"), InputError);
  CHECK_THROWS_WITH_AS(small_tokenizer().encode("a\xFF"), Contains("not valid UTF-8"), InputError);
}

TEST_CASE("a split pattern cannot take more than linear time") {
  const std::string text(3000, 'a');
  CHECK_THROWS_WITH_AS(pieces(Splitter("a*a*[bc]|."), text), Contains("split pattern fails"), InputError);
  CHECK(pieces(Splitter("[bc]|."), text).size() == text.size());
}

TEST_CASE("the quick path for ASCII splits as the pattern does") {
  const Splitter quick(kTekkenPattern);
  const Splitter plain(fmt::format("(?:{})", kTekkenPattern));
  const std::string_view alphabet[] = {"a",  "b",  "Z",    "7", " ", " ",  ".",      "/",      "-", "\n",
                                       "\r", "\t", "\x01", "é", "É", "中", "\u0301", "\u00A0", "€", "²"};
  Random random(1, "splitting");
  for (int trial = 0; trial < 20'000; ++trial) {
    const std::string text = random_text(random, alphabet, 8);
    CAPTURE(text);
    REQUIRE(pieces(quick, text) == pieces(plain, text));
  }
}

TEST_CASE("learning gives the merges that counting afresh gives") {
  const std::string_view alphabet[] = {"a", "a", "a", "b", "c", " ", "."};
  Random random(1, "learning");
  const std::string text = random_text(random, alphabet, 3000);
  BpeLearner learner({});
  learner.read(text);
  std::vector<std::pair<TokenId, TokenId>> merges;
  for (const Merge& merge : learner.learn(400).merges) merges.emplace_back(merge.left, merge.right);
  CHECK(merges == plain_merges(text, 400));
}

TEST_CASE("a trained tokenizer has its size, its fixed ids and one token a digit, and loses no text") {
  const auto& fixture = testing::needle_fixture();
  const Tokenizer& tokenizer = fixture.tokenizer;
  CHECK(tokenizer.vocab_size() == 430);
  CHECK(tokenizer.encode("<unk><s></s>") == Tokens{kUnknownToken, kBeginToken, kEndToken});
  CHECK(tokenizer.count("<|im_start|><|im_end|><think></think>") == 4);
  CHECK(tokenizer.count("19841984") == 8);
  const std::string text = "Unseen: Ελληνικά 🙂\r\n\t\x01 ";
  CHECK(tokenizer.decode(tokenizer.encode(text)) == text);
  CHECK(train_tokenizer(fixture.settings, 430).json() == tokenizer.json());
  CHECK_THROWS_WITH_AS(train_tokenizer(fixture.settings, 256), Contains("the least is 263"), InputError);
}

TEST_CASE("threads share a tokenizer") {
  const Tokenizer& tokenizer = testing::needle_fixture().tokenizer;
  const std::string text = testing::awkward_prose(3000);
  Tokens other;
  std::thread thread([&] { other = tokenizer.encode(text); });
  const Tokens own = tokenizer.encode(text);
  thread.join();
  CHECK(own == other);
}

TEST_CASE("Tekken gives the ids that the tokenizers library gives") {
  const auto tekken = testing::outside_file("data/tekken");
  const auto golden = testing::outside_file("golden/tokenizer");
  if (!tekken || !golden) return;
  const std::string list = read_text(*golden / "ids.json");
  Tokens expected;
  for (const std::string_view id : split(std::string_view(list).substr(list.find('[') + 1), ",")) {
    expected.push_back(std::stol(std::string(id)));
  }
  CHECK(Tokenizer::from_file(*tekken).encode(read_text(*golden / "text.txt", LineEnds::keep)) == expected);
}

}  // namespace spantrain
