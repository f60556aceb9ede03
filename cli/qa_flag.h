// --qa, which `data` and `eval` share.
#pragma once

#include <filesystem>
#include <vector>

#include "cli/command.h"

namespace spantrain::inline cli {

inline Flag add_qa_flag(Command& command, std::vector<std::filesystem::path>& files) {
  const auto take = [&files](const std::string& given) { files.push_back(expand_home(not_empty(given))); };
  return command
      .each("--qa", "PATH", "Questions for qa_1 and qa_2, in SQuAD's or HotpotQA's format; repeat it to give both",
            take)
      .repeatable();
}

}  // namespace spantrain::inline cli
