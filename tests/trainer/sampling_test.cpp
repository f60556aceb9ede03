// Sampling, stop texts, and the parts of the server that need no socket. tests/serve/ has the rest.
#include "inference/sampling.h"

#include <doctest/doctest.h>

#include <cmath>

#include "inference/server/api.h"
#include "inference/stop_texts.h"

namespace spantrain {
namespace {

// How often each token is drawn, from the probabilities 0.1, 0.4, 0.2 and 0.3.
void check_shares(Sampling sampling, const std::vector<double>& wanted) {
  const std::vector<float> logits{std::log(1.F), std::log(4.F), std::log(2.F), std::log(3.F)};
  constexpr int kDraws = 4000;
  std::vector<double> shares(logits.size());
  for (sampling.seed = 0; sampling.seed < kDraws; ++sampling.seed)
    shares.at(sample_token(logits, sampling, {})) += 1.0 / kDraws;
  for (std::size_t token = 0; token < shares.size(); ++token)
    CHECK(std::abs(shares[token] - wanted[token]) <= (wanted[token] == 0 ? 0 : 0.03));
}

TEST_CASE("top-k and top-p keep the likeliest tokens, after the temperature and in that order") {
  check_shares({.temperature = 1, .top_k = 9}, {0.1, 0.4, 0.2, 0.3});
  check_shares({.temperature = 1, .top_k = 2}, {0, 4. / 7, 0, 3. / 7});
  check_shares({.temperature = 1, .top_p = 0.75}, {0, 4. / 9, 2. / 9, 3. / 9});
  check_shares({.temperature = 1, .top_p = 0}, {0, 1, 0, 0});
  check_shares({.temperature = 1, .top_k = 2, .top_p = 0.5}, {0, 1, 0, 0});
  check_shares({.temperature = 0.5, .top_p = 0.75}, {0, 16. / 25, 0, 9. / 25});
}

TEST_CASE("top-p reaches as far into a large vocabulary as it must") {
  const std::vector<float> flat(5000);
  Index highest = 0;
  for (int i = 0; i < 40; ++i) highest = std::max(highest, choose_token(flat, 1, Random(i, "test"), 0, 0.5));
  CHECK(highest > 2000);
  CHECK(highest < 2500);
}

TEST_CASE("a presence penalty counts a token once, and a frequency penalty each time") {
  const std::vector<float> logits{1.5, 0};
  const std::vector<Index> generated{0, 0};
  CHECK(sample_token(logits, {.presence_penalty = 1}, generated) == 0);
  CHECK(sample_token(logits, {.presence_penalty = 2}, generated) == 1);
  CHECK(sample_token(logits, {.frequency_penalty = 1}, generated) == 1);
  CHECK(sample_token(logits, {.logit_bias = {{1, 2}}}, {}) == 1);
}

TEST_CASE("text is cut before a stop text, however it arrives") {
  const std::string text = "an a-aab, then END and ENE";
  for (const auto& [stop, wanted] : std::map<std::string, std::string>{
           {"END", "an a-aab, then "}, {"ab", "an a-a"}, {"an", ""}, {"ENE!", text}, {"absent", text}}) {
    for (const std::size_t size : {1, 2, 3, 50}) {
      StopTexts stops({"never", stop});
      std::string shown;
      for (std::size_t at = 0; at < text.size(); at += size) shown += stops.push(text.substr(at, size));
      CHECK(shown + stops.finish() == wanted);
      CHECK(stops.matched() == (wanted != text));
    }
  }
  CHECK(StopTexts({"END"}).push("the EN") == "the ");
}

TEST_CASE("a server that other machines can reach warns unless it has a key") {
  for (const char* address : {"127.0.0.1", "127.3.2.1", "::1", "::ffff:127.0.0.1"})
    CHECK(exposure_warning(address, false).empty());
  for (const char* address : {"0.0.0.0", "::", "192.0.2.127", "::ffff:192.0.2.1", "2001:db8::1"}) {
    CHECK(exposure_warning(address, false).find("--api-key") != std::string::npos);
    CHECK(exposure_warning(address, true).empty());
  }
}

}  // namespace
}  // namespace spantrain
