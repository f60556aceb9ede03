#include "trainer/run/final_results.h"

#include <algorithm>

#include "checkpoints/hugging_face.h"
#include "core/files.h"
#include "core/text.h"
#include "core/units.h"
#include "distributed/ranks.h"
#include "trainer/eval/suite.h"
#include "trainer/run/set_aside.h"

namespace spantrain::inline run {
namespace {

namespace fs = std::filesystem;

// Marks of version 1 are the settings alone. Version 2 adds the files `step` and RESULT.files.
constexpr const char* kStepMark = "step";
constexpr const char* kFilesMark = ".files";

std::vector<std::string> evaluation_files_in(const fs::path& folder) {
  std::vector<std::string> names = kEvaluationFolder.others;
  names.push_back(kEvaluationFolder.marker);
  std::erase_if(names, [&folder](const std::string& name) { return !fs::exists(folder / name); });
  return names;
}

std::vector<std::string> files_under(const fs::path& folder) {
  std::vector<std::string> names;
  for (const fs::path& path : fs::recursive_directory_iterator(folder)) {
    if (fs::is_regular_file(path)) names.push_back(path.lexically_relative(folder));
  }
  std::ranges::sort(names);
  return names;
}

bool has_readable_weights(const fs::path& folder) {
  try {
    return !read_hugging_face(folder).extras.tokenizer.empty();
  } catch (const InputError&) {
    return false;
  }
}

}  // namespace

fs::path evaluation_folder(const fs::path& run, Index step) { return run / "eval" / fmt::format("step-{:08}", step); }

bool FinalResults::has_export() const {
  const fs::path folder = run_ / "export";
  return fs::is_directory(folder) && !fs::is_empty(folder) &&
         (fs::exists(mark("export")) || fs::exists(folder / kExportNotes));
}

bool FinalResults::exist() const { return has_export() || fs::exists(mark("export")); }

std::optional<Index> FinalResults::step() const {
  return fs::exists(mark(kStepMark)) ? std::optional(leading_number(read_bytes(mark(kStepMark)))) : std::nullopt;
}

bool FinalResults::is_whole(const std::string& result) const {
  const fs::path folder = run_ / result;
  if (result == "export" && !has_readable_weights(folder)) return false;
  if (!fs::exists(mark(result + kFilesMark))) return result == "export" || evaluation_files_in(folder).size() == 3;
  const std::string names = read_bytes(mark(result + kFilesMark));
  return std::ranges::all_of(split(names, "\n"),
                             [&folder](std::string_view name) { return fs::exists(folder / name); });
}

bool FinalResults::is_current(const std::string& result, const std::string& settings) const {
  return fs::exists(mark(result)) && read_bytes(mark(result)) == settings && is_whole(result);
}

void FinalResults::mark_current(const std::string& result, const std::string& settings, Index step) const {
  const auto list = result == "export" ? files_under : evaluation_files_in;
  write_file(mark(kStepMark), std::to_string(step));
  write_file(mark(result + kFilesMark), join(list(run_ / result), "\n"));
  write_file(mark(result), settings);
}

void FinalResults::retire(const std::string& result) const {
  const fs::path folder = run_ / result;
  if (result == "export" && has_export()) set_aside(folder, "the earlier export");
  if (result == "eval" && !evaluation_files_in(folder).empty()) {
    const fs::path kept = unused_name(folder);
    for (const std::string& name : evaluation_files_in(folder))
      write_file(kept / name, MappedFile(folder / name).bytes());
    for (const std::string& name : evaluation_files_in(folder)) fs::remove(folder / name);
    tell(fmt::format("the earlier evaluation is kept as {}", kept.string()));
  }
  fs::remove(mark(result));
}

void FinalResults::retire_all() const {
  for (const char* result : {"eval", "export"}) retire(result);
  fs::remove_all(mark(""));
}

void FinalResults::retire_evaluations_after(Index step) const {
  std::error_code absent;
  const std::vector<fs::path> paths(fs::directory_iterator(run_ / "eval", absent), fs::directory_iterator{});
  for (const fs::path& path : paths) {
    const std::string name = path.filename();
    const Index its_step = leading_number(name.substr(name.find('-') + 1));
    if (its_step > step && path == evaluation_folder(run_, its_step)) set_aside(path, "the evaluation of a later step");
  }
}

}  // namespace spantrain::inline run
