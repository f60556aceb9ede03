// Sessions: reusing a prefix, forking, saving, and the server's cache of them.
#include "inference/session.h"

#include <doctest/doctest.h>
#include <zlib.h>

#include "checkpoints/config_json.h"
#include "inference/chat_log.h"
#include "inference/open_model.h"
#include "inference/prompt_encoder.h"
#include "inference/server/prefix_cache.h"
#include "inference/session_file.h"
#include "tests/checkpoints/tiny_families.h"
#include "tests/checkpoints/tiny_model.h"
#include "tests/support/closeness.h"
#include "tests/support/files.h"

namespace spantrain {
namespace {

using TokenList = std::vector<Index>;

constexpr SessionOptions kLongestReuse{.prefill_chunk = 40, .reuse = Reuse::longest};
constexpr SessionOptions kExactReuse{.prefill_chunk = 16, .reuse = Reuse::exact};

TokenList random_tokens(Index count, std::uint64_t seed, TokenList before = {}) {
  Random random(seed, "session test");
  for (Index i = 0; i < count; ++i) before.push_back(random.below(24));
  return before;
}

TokenList first_tokens(const TokenList& tokens, Index count) { return {tokens.begin(), tokens.begin() + count}; }

ModelConfig hybrid_config() { return testing::tiny_config(AttentionKind::superlinear); }

// Every family, dense and with the pooled search, and Nemotron-H with the paper's search.
void for_each_family(DType precision, const std::function<void(Model&)>& body) {
  std::vector<ModelConfig> configs = {testing::tiny_moe_config(AttentionKind::superlinear)};
  for (const char* family : testing::kTinyFamilies) {
    configs.push_back(parse_config(testing::tiny_family_config(family).dump(), family));
    configs.push_back(configs.back());
    configs.back().attention.settings = {AttentionKind::superlinear,
                                         {.window = 8},
                                         Positions::shifted,
                                         SearchKey::pooled,
                                         {.width = 12, .query_window = 4}};
  }
  for (const ModelConfig& config : configs) {
    INFO(config.family, ", Superlinear: ", config.attention.settings.has_router());
    Model model(config, Device::cpu, {precision, {"*"}, {}});
    model.initialise(7);
    body(model);
  }
}

Session session_after(const Model& model, const SessionOptions& options, const TokenList& prompt) {
  Session session(model, options, 8);
  session.prefill(prompt);
  return session;
}

std::vector<float> fresh_logits(const Model& model, const SessionOptions& options, const TokenList& prompt) {
  return Session(model, options, 8).prefill(prompt);
}

TEST_CASE("a session that is rewound or forked to any length goes on as a fresh one would") {
  for_each_family(DType::fp32, [](Model& model) {
    const TokenList first = random_tokens(130, 1);
    for (const Index length : {0, 1, 40, 77, 114, 129, 130}) {
      INFO(length);
      const TokenList second = random_tokens(9, 2, first_tokens(first, length));
      const std::vector<float> wanted = fresh_logits(model, {}, second);
      Session session = session_after(model, kLongestReuse, first);
      CHECK(testing::relative_error(session.fork(length, 0).prefill(second), wanted) < 1e-4);
      // The fork left the session as it was.
      CHECK(session.decode(3) == session_after(model, kLongestReuse, first).decode(3));
      session.rewind(length);
      CHECK(testing::relative_error(session.prefill(second), wanted) < 1e-4);
    }
  });
}

TEST_CASE("exact reuse gives the bits of a fresh session, even after decoding") {
  for (const DType precision : {DType::fp32, DType::bf16}) {
    for_each_family(precision, [](Model& model) {
      const TokenList prompt = random_tokens(70, 1);
      const TokenList answered = random_tokens(20, 2, prompt);
      Session session = session_after(model, kExactReuse, prompt);
      for (const Index token : std::span(answered).subspan(prompt.size())) session.decode(token);
      for (const auto& [shared, reused] : {std::pair{90, 64}, {85, 80}, {47, 32}, {32, 32}, {5, 0}}) {
        const TokenList next = random_tokens(7, shared, first_tokens(answered, shared));
        CHECK(session.reusable(next) == reused);
        session.rewind(session.reusable(next));
        CHECK(session.prefill(next) == fresh_logits(model, kExactReuse, next));
      }
    });
  }
}

TEST_CASE("Mamba's snapshots are few, and a rewind reads again in proportion to what it forgets") {
  const auto model = testing::tiny_model(hybrid_config());
  const TokenList prompt = random_tokens(3000, 1);
  Session session = session_after(*model, kLongestReuse, first_tokens(prompt, 500));
  session.pin();
  session.prefill(prompt);
  CHECK(std::ssize(session.history().snapshots) == Session::kMostSnapshots);
  CHECK(session.bytes() <= session.most_bytes(2 * session.capacity()));
  CHECK(session.reusable(first_tokens(prompt, 501)) == 500);
  // The snapshot 16 tokens before the end is left out if another lies less than 16 before that.
  for (const Index forgotten : {1, 10, 50, 200, 600}) {
    const Index shared = 3000 - forgotten;
    CHECK(shared - session.reusable(first_tokens(prompt, shared + 1)) < 32 + 3 * forgotten);
  }
}

TEST_CASE("a saved session goes on with the same bits, and can still be rewound") {
  const testing::ScratchFolder scratch;
  for (const DType precision : {DType::fp32, DType::bf16}) {
    const SessionOptions options = precision == DType::fp32 ? kLongestReuse : kExactReuse;
    for_each_family(precision, [&](Model& model) {
      const TokenList prompt = random_tokens(100, 1);
      Session session = session_after(model, options, prompt);
      save_session(scratch / "saved", session, identity_of(model), "a note");
      const SessionFile file(scratch / "saved");
      CHECK(file.notes() == "a note");
      Session loaded = file.load(model, identity_of(model), options, 0);
      CHECK(loaded.decode(5) == session.decode(5));

      const TokenList second = random_tokens(6, 2, first_tokens(prompt, 90));
      CHECK(loaded.reusable(second) == session.reusable(second));
      CHECK(loaded.reusable(second) > 100 - 32);
      for (Session* each : {&loaded, &session}) each->rewind(each->reusable(second));
      CHECK(loaded.prefill(second) == session.prefill(second));
    });
  }
}

struct SavedSession {
  SavedSession() {
    save_session(path, session_after(*model, kLongestReuse, random_tokens(50, 1)), identity_of(*model), {});
  }

  void check_refuses(Model& other, const char* cause) const {
    CHECK_THROWS_WITH_AS(SessionFile(path).load(other, identity_of(other), kLongestReuse, 0), doctest::Contains(cause),
                         InputError);
  }

  testing::ScratchFolder scratch;
  std::filesystem::path path = scratch / "saved";
  std::unique_ptr<Model> model = testing::tiny_model(hybrid_config());
};

TEST_CASE("a saved session refuses other weights, other attention settings and another precision") {
  const SavedSession saved;
  for (const Parameter* parameter : saved.model->parameters()) {
    const std::vector<float> values = parameter->variable.value.download();
    std::vector<float> changed = values;
    changed.back() = std::nextafter(changed.back(), 100.F);
    parameter->load(changed);
    saved.check_refuses(*saved.model, "other weights");
    parameter->load(values);
  }
  ModelConfig wider = hybrid_config();
  wider.attention.settings.spans.window = 15;
  saved.check_refuses(*testing::tiny_model(wider), "span_attention_sw_index was 2 and is now 3");
  Model narrow(hybrid_config(), Device::cpu, {DType::bf16, {"*"}, {}});
  saved.check_refuses(narrow, "saved in fp32");
}

TEST_CASE("a session file that is changed or cut anywhere is refused") {
  const SavedSession saved;
  const std::string bytes = read_bytes(saved.path);
  for (std::size_t place = 0; place < bytes.size(); place += place < 40 || place + 200 > bytes.size() ? 3 : 197) {
    std::string changed = bytes;
    changed[place] ^= 1;
    CHECK_THROWS_AS(SessionFile(saved.scratch.write("changed", changed)), InputError);
    CHECK_THROWS_AS(SessionFile(saved.scratch.write("cut", bytes.substr(0, place))), InputError);
  }
}

TEST_CASE("a session file with a right checksum and a wrong header is refused") {
  const SavedSession saved;
  const std::string bytes = read_bytes(saved.path);
  const std::tuple<std::string, std::string, const char*> changes[] = {
      {R"("version":1)", R"("version":2)", "newer"},
      {R"("tokens")", R"("tokenz")", "header"},
      {R"("length":50)", R"("length":51)", "length"},
      {R"([50,8])", R"([51,8])", "do not fit"},
      {R"("dtype":"fp32")", R"("dtype":"bf16")", "fit"}};
  for (const auto& [from, to, cause] : changes) {
    std::string changed = bytes.substr(0, bytes.size() - 4);
    changed.replace(changed.find(from), from.size(), to);
    const std::uint32_t checksum = crc32_z(0, reinterpret_cast<const Bytef*>(changed.data()), changed.size());
    saved.scratch.write("saved", changed.append(reinterpret_cast<const char*>(&checksum), sizeof checksum));
    saved.check_refuses(*saved.model, cause);
  }
}

// The file was saved by `chat` with the checkpoint beside it. Never remake it; add another.
TEST_CASE("a version 1 session opens, and holds the state of its conversation") {
  const std::filesystem::path fixtures = SPANTRAIN_SOURCE_DIR "/tests/trainer/fixtures";
  const OpenedModel opened = open_model(fixtures / "version-1.h5", Device::cpu, {});
  const SessionFile file(fixtures / "version-1.session");
  const ChatLog log = read_chat_log(file.notes(), "fixture");
  CHECK(log.turns.size() == 1);
  Session session = file.load(*opened.model, identity_of(*opened.model), kLongestReuse, 0);
  const TokenList prompt = PromptEncoder(opened, {}).encode(log.asking("And then?"));
  CHECK(session.reusable(prompt) > 20);
  session.rewind(session.reusable(prompt));
  CHECK(testing::relative_error(session.prefill(prompt), fresh_logits(*opened.model, {}, prompt)) < 1e-4);
}

TEST_CASE("a saved chat gives its template the date on which it began") {
  TokenizerConfig config;
  config.chat_templates["default"] = "{% macro day() %}{{ strftime_now('%Y-%m-%d') }}{% endmacro %}{{ day() }}";
  const ChatLog log = read_chat_log(notes_of({"", "", {}, 86400}), "notes");
  CHECK(ChatTemplate(config).render(log.asking("When?")).text == "1970-01-02");
}

// Serves a prompt as the server does, and returns how much of it was reused.
Index serve_from(PrefixCache& cache, const TokenList& prompt) {
  Session session = cache.open(prompt, std::ssize(prompt), {});
  const Index reused = session.length();
  session.prefill(prompt);
  cache.keep(std::move(session));
  return reused;
}

TEST_CASE("the prefix cache keeps a long document through a prompt that shares only its start, and many short ones") {
  const auto model = testing::tiny_model(parse_config(testing::tiny_family_config("llama").dump(), "llama"));
  PrefixCache cache(*model, kLongestReuse, Index{1} << 30);
  const TokenList document = random_tokens(400, 1);
  CHECK(serve_from(cache, random_tokens(5, 2, document)) == 0);
  CHECK(serve_from(cache, random_tokens(5, 3, document)) >= 400);
  CHECK(cache.size() == 1);
  CHECK(serve_from(cache, random_tokens(5, 4, first_tokens(document, 30))) >= 30);
  for (Index i = 0; i < 3 * PrefixCache::kMostSessions; ++i) serve_from(cache, random_tokens(10, 100 + i));
  CHECK(cache.size() == PrefixCache::kMostSessions);
  CHECK(serve_from(cache, random_tokens(5, 5, document)) >= 400);
}

TEST_CASE("the prefix cache counts the memory that it really holds, and stays within its budget") {
  const auto model = testing::tiny_model(hybrid_config());
  constexpr Index kBudget = 60'000;
  PrefixCache cache(*model, kLongestReuse, kBudget);
  const Index before = memory_use(Device::cpu).current;
  Random random(1, "lengths");
  for (Index i = 0; i < 40; ++i) {
    serve_from(cache, random_tokens(1 + random.below(100), i, random_tokens(random.below(150), i % 3)));
    CHECK(cache.size() > 0);
    CHECK(cache.bytes() <= kBudget);
    CHECK(memory_use(Device::cpu).current - before <= cache.bytes());
  }
  CHECK_FALSE(cache.keep(session_after(*model, kLongestReuse, random_tokens(1000, 1))));
  CHECK(cache.size() > 0);
}

}  // namespace
}  // namespace spantrain
