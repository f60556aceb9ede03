#include <algorithm>
#include <cctype>

#include "cli/chat_terminal.h"
#include "cli/commands.h"
#include "cli/text_generation.h"
#include "core/terminal.h"
#include "inference/chat_log.h"
#include "inference/devices.h"
#include "inference/prompt_encoder.h"
#include "inference/session_file.h"

namespace spantrain::inline cli {
namespace {

constexpr Index kChatAnswerTokens = 1024;
constexpr Index kChatRoom = 4096;  // tokens beyond the document that a session starts with room for
constexpr std::string_view kChatHelp =
    "/undo forgets the last question, /reset all of them, /save writes the session file, and /quit or Ctrl-D leaves.\n"
    "Ctrl-C stops an answer. End a line with \\ to go on in the next.";

struct ChatOptions {
  std::filesystem::path model;
  std::filesystem::path document;
  std::filesystem::path session;
  std::string system;
  std::string reuse = "auto";
  CompletionOptions completion;
  EngineOptions engine;
};

// The saved conversation if there is one, which the flags may repeat but not change.
ChatLog starting_log(const ChatOptions& options, const std::optional<SessionFile>& saved) {
  ChatLog given{options.system, options.document.empty() ? "" : std::string(trim(read_text(options.document))), {}};
  require(options.document.empty() || !given.document.empty(), "--document: {} is empty", options.document.string());
  if (!saved) return given;
  const std::string name = options.session.string();
  ChatLog log = read_chat_log(saved->notes(), name);
  require(given.document.empty() || given.document == log.document,
          "{} was not saved with the document {}; leave out --document to go on with it, or name a new session file",
          name, options.document.string());
  require(given.system.empty() || given.system == log.system,
          "{} was saved with another system message; leave out --system to go on with it, or name a new session file",
          name);
  return log;
}

bool is_chat_command(std::string_view line) {
  return line.size() > 1 && line.starts_with('/') &&
         std::ranges::all_of(line.substr(1), [](unsigned char letter) { return std::isalpha(letter) != 0; });
}

class Chat {
 public:
  Chat(const ChatOptions& options, const OpenedModel& opened, ChatLog log, const std::optional<SessionFile>& saved)
      : options_(options),
        encoder_(opened, options.engine.sets),
        identity_(options.session.empty() ? ModelIdentity() : identity_of(*opened.model)),
        log_(std::move(log)),
        document_(document_tokens()),
        session_(saved ? saved->load(*opened.model, identity_, session_options(opened, options.reuse), kChatRoom)
                       : Session(*opened.model, session_options(opened, options.reuse), kChatRoom)) {
    if (!encoder_.chat_warning().empty()) log_line("warning: " + encoder_.chat_warning());
    opened.warn_of_unreachable_keys(std::ssize(document_));
    if (!saved) return;
    log_line(fmt::format("loaded {}: {} tokens, {} earlier {}", options.session.string(), session_.length(),
                         log_.turns.size(), log_.turns.size() == 1 ? "question" : "questions"));
  }

  void run() {
    ChatTerminal terminal;
    read_document();
    save();
    if (terminal.is_interactive() && !ChatTerminal::interrupted()) log_line("Ask a question, or type /help.");
    while (const std::optional<std::string> question = terminal.read_question()) {
      const std::string_view line = trim(*question);
      if (line == "/quit" || line == "/exit") break;
      if (is_chat_command(line)) {
        obey(line);
      } else if (!line.empty()) {
        answer(std::string(line));
      }
      terminal.resume();
      // Saving a long session takes a while, so it gets a tenth of the time at most.
      if (since_save_.seconds() >= 10 * save_seconds_) save();
    }
    save();
  }

 private:
  // What every prompt starts with. The last few tokens are left out, since a question may merge with them.
  std::vector<Index> document_tokens() const {
    constexpr Index kUnsure = 4;
    const ChatLog start{log_.system, log_.document, {}, log_.began};
    std::vector<Index> tokens = encoder_.encode(start.asking("a"));
    const Index shared = log_.document.empty() ? 0 : common_prefix(tokens, encoder_.encode(start.asking("?")));
    tokens.resize(std::max<Index>(shared - kUnsure, 0));
    return tokens;
  }

  void read_document() {
    if (common_prefix(session_.tokens(), document_) == std::ssize(document_)) return;
    session_.rewind(session_.reusable(document_));
    session_.reserve(std::ssize(document_) + kChatRoom);
    ReadingProgress progress(session_.length(), std::ssize(document_));
    while (session_.length() < std::ssize(document_) && !ChatTerminal::interrupted()) {
      session_.prefill_chunk(document_, Logits::none);
      progress.show(session_.length());
      has_changed_ = true;
    }
    session_.pin();  // for /reset
  }

  void answer(const std::string& question) {
    if (valid_utf8_prefix(question) != question.size())
      return log_line("that question is not valid UTF-8, and was left out; check the terminal's encoding");
    const std::vector<Index> prompt = encoder_.encode(log_.asking(question));
    CompletionOptions asked = options_.completion;
    asked.generation.end_of_turn = encoder_.end_of_answer();
    Completion completion(session_, encoder_.tokenizer(), prompt, asked);
    has_changed_ = true;

    std::string text;
    CompletionPiece piece;
    ReadingProgress progress(session_.length(), std::ssize(prompt));
    while (!piece.finish && !ChatTerminal::interrupted()) {
      piece = completion.step();
      progress.show(session_.length());
      show_generated(piece.text);
      text += piece.text;
    }
    show_generated("\n");
    if (piece.finish == Finish::length)
      log_line(fmt::format("the answer was cut at --max-new-tokens {}", asked.generation.max_new_tokens));
    if (piece.finish || !text.empty()) log_.turns.push_back({question, text});
  }

  void obey(std::string_view command) {
    if (command == "/undo" || command == "/reset") {
      const std::size_t forgotten = command == "/reset" || log_.turns.empty() ? log_.turns.size() : 1;
      log_.turns.resize(log_.turns.size() - forgotten);
      has_changed_ = has_changed_ || forgotten > 0;
      log_line(fmt::format("forgot {} {}", forgotten, forgotten == 1 ? "question" : "questions"));
    } else if (command == "/save") {
      save();
      log_line(options_.session.empty() ? "there is no session file; start chat with --session FILE"
                                        : "saved " + options_.session.string());
    } else {
      log_line(command == "/help" ? std::string(kChatHelp) : fmt::format("unknown command {}. {}", command, kChatHelp));
    }
  }

  void save() {
    if (options_.session.empty() || !has_changed_) return;
    const Stopwatch clock;
    save_session(options_.session, session_, identity_, notes_of(log_));
    has_changed_ = false;
    save_seconds_ = clock.seconds();
    since_save_ = {};
  }

  const ChatOptions& options_;
  PromptEncoder encoder_;
  ModelIdentity identity_;
  ChatLog log_;
  std::vector<Index> document_;
  Session session_;
  bool has_changed_ = false;
  double save_seconds_ = 0;
  Stopwatch since_save_;
};

void run_chat(const ChatOptions& options) {
  warn_of_idle_sampling(options.completion.generation.sampling);
  // Every file is checked before the model is loaded, and long before the document has been read.
  std::optional<SessionFile> saved;
  if (!options.session.empty()) {
    // An empty file, such as mktemp leaves, is a new session.
    if (std::filesystem::exists(options.session) && !MappedFile(options.session).bytes().empty())
      saved.emplace(options.session);
    const AtomicFile is_writable(options.session);
  }
  ChatLog log = starting_log(options, saved);
  const OpenedModel opened = open_model(options.model, open_device(options.engine.device), options.engine.sets);
  Chat chat(options, opened, std::move(log), saved);
  saved.reset();  // or its mapping would keep the old file on the disk
  chat.run();
}

}  // namespace

void add_chat(Program& program) {
  const auto options = std::make_shared<ChatOptions>();
  options->completion.generation.max_new_tokens = kChatAnswerTokens;
  Command command(program, "chat", "Talk with a model in the terminal",
                  "hf://HuggingFaceTB/SmolLM2-135M-Instruct --document notes.txt --session notes.session");
  command.path("MODEL", "", kModelHelp, options->model).required();
  command.path("--document", "FILE", "A text to read before the first question", options->document);
  command.path("--session", "FILE", "Keep the conversation and the model's state in this file, and go on from it",
               options->session);
  command.value("--system", "TEXT", "The system message (default: the chat template's)", options->system, parse_text);
  add_sampling_flags(command, options->completion);
  add_reuse_flag(command, options->reuse);
  command.engine(options->engine);
  command.runs([options] { run_chat(*options); });
}

}  // namespace spantrain::inline cli
