#include "data/files/row_source.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "core/files.h"
#include "core/input_file.h"
#include "core/json_text.h"
#include "core/text.h"
#include "data/files/decompress.h"
#include "data/files/list_files.h"
#include "data/files/parquet.h"
#include "data/files/tables.h"
#include "data/files/temporary_file.h"
#include "data/prose.h"

namespace spantrain::inline data {
namespace {

namespace fs = std::filesystem;
using PartKind = RowSource::Part::Kind;

enum class FileFormat : std::uint8_t { json_lines, json_items, csv, document, parquet, compressed };

// The content decides where it can: JSONL is JSONL under any name. `name` gives the extension.
FileFormat format_of(const fs::path& path, const fs::path& name) {
  std::error_code absent;
  if (!fs::is_regular_file(path, absent)) return FileFormat::json_lines;  // a pipe can be read only once
  std::string start = InputFile(path).read(1024);
  if (is_compressed(start)) return FileFormat::compressed;
  if (start.starts_with("PAR1\x15") || (start.starts_with("PAR1") && name.extension() == ".parquet"))
    return FileFormat::parquet;
  // What is left of UTF-16 and UTF-32 is their ASCII.
  std::erase_if(start, [](char byte) { return byte == '\0' || byte == ' ' || byte == '\t' || (byte & 0x80) != 0; });
  const std::string_view opening = trim(start);
  const std::string extension = format_extension(name);
  if (opening.starts_with("{\"")) {
    const std::size_t line_end = opening.find('\n');
    const bool goes_on = line_end != std::string_view::npos && json_is_cut_short(opening.substr(0, line_end));
    return goes_on && extension == ".json" ? FileFormat::json_items : FileFormat::json_lines;
  }
  if (is_document_extension(extension)) return FileFormat::document;
  if (extension == ".csv" || extension == ".tsv") return FileFormat::csv;
  const bool is_json = opening.starts_with('[') || opening.starts_with("{\n") || opening.starts_with("{\r");
  return is_json ? FileFormat::json_items : FileFormat::json_lines;
}

class Converter {
 public:
  explicit Converter(const std::string& name) : out_("the rows of " + name) {}

  // `path` has the content of the file `name`.
  void add(const fs::path& path, const std::string& name) {
    const FileFormat format = format_of(path, name);
    if (format == FileFormat::compressed) return add_compressed(path, name);
    if (format == FileFormat::json_lines) {
      parts_.push_back({name, lines_ + 1, PartKind::json_lines});
      return LineFile(path, 0, name).for_each_line([this](std::string_view line, const LinePlace&) { write(line); });
    }
    parts_.push_back({name, lines_ + 1, format == FileFormat::document ? PartKind::document : PartKind::table});
    // As Python reads a text file, and a table's cells.
    const LineEnds line_ends = format == FileFormat::document ? LineEnds::unify : LineEnds::keep;
    const std::string text =
        format == FileFormat::parquet ? "" : decode_text(read_at_most(path, kLargestText), name, line_ends);
    const TakeRow take = [this](std::string_view row) { write(row); };
    try {
      if (format == FileFormat::parquet) for_each_parquet_row(MappedFile(path).bytes(), take);
      if (format == FileFormat::csv) for_each_csv_row(text, take);
      if (format == FileFormat::json_items) for_each_json_item(text, take);
      if (format == FileFormat::document) write(nlohmann::json{{"text", text}}.dump());
    } catch (const InputError& error) {
      const Index rows = lines_ + 1 - parts_.back().first_line;
      throw InputError("{}{}: {}", name, rows > 0 ? fmt::format(", after row {}", rows) : "", error.what());
    }
  }

  void add_document(const std::string& text, const std::string& name) {
    parts_.push_back({name, lines_ + 1, PartKind::document});
    write(nlohmann::json{{"text", text}}.dump());
  }

  fs::path finish() { return out_.finish(); }
  const std::vector<RowSource::Part>& parts() const { return parts_; }

 private:
  void write(std::string_view line) {
    out_.append(line);
    out_.append("\n");
    ++lines_;
  }

  void add_compressed(const fs::path& path, const std::string& name) {
    TemporaryFile unpacked("the content of " + name);
    try {
      decompress(MappedFile(path).bytes(), [&unpacked](std::string_view piece) { unpacked.append(piece); });
    } catch (const InputError& error) {
      throw InputError("{}: {}", name, error.what());
    }
    const fs::path content = unpacked.finish();
    require(format_of(content, name) != FileFormat::compressed, "{} is compressed twice; unpack it first", name);
    add(content, name);
  }

  TemporaryFile out_;
  Index lines_ = 0;
  std::vector<RowSource::Part> parts_;
};

std::string describe_listing(const DataFiles& found) {
  std::string text = fmt::format("{} file{}", found.files.size(), found.files.size() == 1 ? "" : "s");
  if (found.left_out.empty()) return text;
  return text +
         fmt::format(", and not {} more such as {}", found.left_out.size(), found.left_out[0].filename().string());
}

}  // namespace

RowSource::RowSource(const fs::path& path, Index most_held_bytes) {
  if (const std::optional<ProsePart> part = builtin_prose(path)) {
    Converter converter(path);
    for (const std::string& document : default_prose_documents(*part)) converter.add_document(document, path);
    parts_ = converter.parts();
    lines_.emplace(converter.finish(), most_held_bytes, path);
    return;
  }
  const DataFiles found = list_data_files(path);
  const bool is_one_file = found.files == std::vector{path};
  if (is_one_file && format_of(path, path) == FileFormat::json_lines) {
    parts_.push_back({path});
    lines_.emplace(path, most_held_bytes);
    return;
  }
  if (!is_one_file) listing_ = describe_listing(found);
  Converter converter(path);
  for (const fs::path& file : found.files) converter.add(file, file);
  parts_ = converter.parts();
  lines_.emplace(converter.finish(), most_held_bytes, path);
}

const RowSource::Part& RowSource::part_of(Index line) const {
  return *std::prev(std::ranges::upper_bound(parts_, line, {}, &Part::first_line));
}

std::string RowSource::where(Index line) const {
  const Part& part = part_of(line);
  if (part.kind == Part::Kind::document) return part.file;
  return fmt::format("{}{}{}", part.file, part.kind == Part::Kind::table ? ", row " : ":", line - part.first_line + 1);
}

}  // namespace spantrain::inline data
