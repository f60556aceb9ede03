#include "data/needles/wording.h"

#include <tuple>
#include <utility>

#include "core/error.h"
#include "core/text.h"

namespace spantrain::inline data {
namespace {

// [one|several] depends on how many values the answer has, and {kind} is "number" or "uuid". A needle starts with a
// letter and has its key before its value. A prefix ends soon after the keys, so that a search which pools the last
// few tokens still sees them.
struct WordingPattern {
  std::string_view name;
  std::string_view instruction;
  std::string_view needle;
  std::string_view question;
  std::string_view prefix;
};

constexpr WordingPattern kWordingPatterns[] = {
    {kRulerWording,
     "[A|Some] special magic {kind}[ is|s are] hidden within the following text. Make sure to memorize it. "
     "I will quiz you about the {kind}[|s] afterwards.",
     "One of the special magic {kind}s for {key} is: {value}.",
     "What [is|are all] the special magic {kind}[|s] for {key} mentioned in the provided text?",
     " The special magic {kind}[|s] for {key} mentioned in the provided text [is|are]"},
    {"code", "Read the text below with care. At the end you will be asked for [an access code|some access codes].",
     "The access code for {key} is {value}.", "Which access code[ belongs|s belong] to {key}?",
     " The access code[|s] for {key} [is|are]"},
    {"locker", "Somewhere in these pages, someone wrote down how to open the lockers. Keep an eye out for that.",
     "To open the locker marked {key}, dial {value} on its lock.", "I need to get into {key}. What do I have to dial?",
     " To open {key}, you dial"},
    {"ledger", "Entries from a ledger have slipped in among the following paragraphs.",
     "Account {key} was entered in the ledger under reference {value}.",
     "Look up {key} in the ledger and give [its|every] reference.", " The ledger has {key} under reference[|s]"},
    {"reminder", "I scattered reminders through this document, and now I need your help to find them again.",
     "Note to self: {key} goes with {value}, do not forget!", "Remind me, what did I say goes with {key}?",
     " You wrote that {key} goes with"},
    {"record", "Database records are mixed into this input. Run the query that comes after it.",
     "Record (name = {key}, id = {value}).", "Query: select id from records where name matches {key}",
     " Result: name = {key}, id ="},
    {"ticket", "You work at a help desk. Here is what the last shift left for you.",
     "When {key} called this morning, we opened ticket {value} for them.",
     "We have {key} on the line again. Which ticket[|s] did we open?", " For {key} we opened ticket[|s]"},
    // The manual asks that these three be left out of training.
    {"password", "This briefing conceals the credentials of our agents. Study it, then answer.",
     "Agent {key} uses {value} as a password.", "Tell me the password[|s] used by {key}.",
     " The password[|s] used by {key} [is|are]"},
    {"parcel", "Shipping notices appear here and there in what follows; a customer will ask about them.",
     "A parcel addressed to {key} left the depot today, tracking ID {value}.",
     "How can I follow what was sent to {key}? I need the tracking ID[|s].",
     " What was sent to {key} has the tracking ID[|s]"},
    {"museum", "Below is a guide's script, with a few remarks on the collection thrown in.",
     "In the east wing, the exhibit called {key} carries the label {value} on its case.",
     "A visitor is curious about {key}. What [does the label|do the labels] say?", " On {key}, the label[ says|s say]"},
};

std::pair<std::string, std::string> split_around(std::string_view text, std::string_view mark) {
  const std::size_t at = text.find(mark);
  return {std::string(text.substr(0, at)), std::string(text.substr(at + mark.size()))};
}

std::string inflect(std::string_view pattern, const NeedleTask& task) {
  std::string text;
  std::string rest = replace_all(pattern, "{kind}", task.value == ItemKind::uuid ? "uuid" : "number");
  while (rest.find('[') != std::string::npos) {
    const auto [before, opened] = split_around(rest, "[");
    const auto [forms, after] = split_around(opened, "]");
    const auto [one, several] = split_around(forms, "|");
    text += before + (task.answers() > 1 ? several : one);
    rest = after;
  }
  return text + rest;
}

Wording fill_in(const WordingPattern& pattern, const NeedleTask& task) {
  Wording wording;
  wording.instruction = inflect(pattern.instruction, task);
  const auto [up_to_value, needle_end] = split_around(inflect(pattern.needle, task), " {value}");
  std::tie(wording.needle_start, wording.key_to_value) = split_around(up_to_value, "{key}");
  wording.needle_end = needle_end;
  std::tie(wording.question_start, wording.question_end) = split_around(inflect(pattern.question, task), "{key}");
  std::tie(wording.prefix_start, wording.prefix_end) = split_around(inflect(pattern.prefix, task), "{key}");
  return wording;
}

}  // namespace

std::vector<std::string> wording_names() {
  std::vector<std::string> names;
  for (const WordingPattern& pattern : kWordingPatterns) names.emplace_back(pattern.name);
  return names;
}

Wording wording_of(const NeedleTask& task, std::string_view name) {
  for (const WordingPattern& pattern : kWordingPatterns) {
    if (pattern.name == name) return fill_in(pattern, task);
  }
  throw InputError("there is no wording '{}'; {}", name, suggest(name, wording_names()));
}

}  // namespace spantrain::inline data
