#include "core/line_file.h"

#include <algorithm>
#include <utility>

#include "core/input_file.h"
#include "core/wrong_files.h"

namespace spantrain::inline core {
namespace {

constexpr Index kLineBlock = 1 << 16;  // whole units of any encoding

std::uint32_t hash_of_line(std::string_view bytes) {
  return static_cast<std::uint32_t>(std::hash<std::string_view>()(bytes));
}

}  // namespace

LineFile::LineFile(const std::filesystem::path& path, Index most_held_bytes, const std::string& name)
    : name_(name.empty() ? path.string() : name), file_(std::make_shared<InputFile>(path)) {
  std::string start = file_->read(kLineBlock);
  if (const auto wrong = in_place_of_text(start)) throw InputError("{} is {}", name_, *wrong);
  encoding_ = Encoding::of(start);
  if (encoding_.unit == 1) refuse_zero_bytes(start, name_);
  if (std::ssize(start) < kLineBlock && !file_->size()) {
    held_ = std::move(start);
  } else {
    if (!file_->size()) file_->spool(std::move(start));
    size_ = file_->size().value_or(0);
    if (size_ > most_held_bytes) return;
    held_ = file_->read_at(0, size_);
  }
  size_ = std::ssize(held_);
  file_.reset();
}

std::string LineFile::bytes_at(Index offset, Index count) const {
  return file_ ? file_->read_at(offset, count) : held_.substr(offset, count);
}

std::size_t LineFile::find_line_end(std::string_view bytes, std::size_t from) const {
  const auto ends_line = [](char32_t unit) { return unit == '\n' || unit == '\r'; };
  if (encoding_.unit == 1) {
    return std::find_if(bytes.begin() + from, bytes.end(), [&](unsigned char byte) { return ends_line(byte); }) -
           bytes.begin();
  }
  for (std::size_t at = from; at + encoding_.unit <= bytes.size(); at += encoding_.unit) {
    if (ends_line(encoding_.unit_at(bytes, at))) return at;
  }
  return bytes.size();
}

// A line's end is found before the line is read, so one that is too long takes no memory.
void LineFile::for_each_line(const std::function<void(std::string_view, const LinePlace&)>& visit) const {
  auto begin = static_cast<Index>(encoding_.mark);  // of the line
  Index number = 1;
  const auto check_size = [&](Index end) {
    require(end - begin <= kLongestLine, "{}:{}: the line is too long: the limit is {} MiB", name_, number,
            kLongestLine >> 20);
  };
  const auto take_line = [&](std::string bytes) {
    const LinePlace place{number, begin, static_cast<std::uint32_t>(bytes.size()), hash_of_line(bytes)};
    const std::string text = encoding_.decode(std::move(bytes), name_, number);
    refuse_zero_bytes(text, name_, number++);
    visit(text, place);
  };

  bool after_return = false;
  for (Index first = begin; first < size_; first += kLineBlock) {
    const std::string block = bytes_at(first, std::min(kLineBlock, size_ - first));
    for (std::size_t at = find_line_end(block, 0); at < block.size(); at = find_line_end(block, at + encoding_.unit)) {
      const Index end = first + static_cast<Index>(at);
      const bool is_return = encoding_.unit_at(block, at) == '\r';
      const bool completes_crlf = after_return && !is_return && end == begin;
      check_size(end);
      if (!completes_crlf)
        take_line(begin >= first ? block.substr(begin - first, end - begin) : bytes_at(begin, end - begin));
      after_return = is_return;
      begin = end + static_cast<Index>(encoding_.unit);
    }
    check_size(first + std::ssize(block));
  }
  if (begin < size_) take_line(bytes_at(begin, size_ - begin));
}

std::string LineFile::line(const LinePlace& place) const {
  std::string bytes = bytes_at(place.offset, place.size);
  ensure(bytes.size() == place.size && hash_of_line(bytes) == place.hash,
         "{}:{}: the file has been changed while in use; restore it, and change a copy instead", name_, place.number);
  return encoding_.decode(std::move(bytes), name_, place.number);
}

}  // namespace spantrain::inline core
