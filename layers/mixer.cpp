#include "layers/mixer.h"

#include <numeric>

namespace spantrain::inline layers {
namespace {

std::vector<Index> count_to(Index count) {
  std::vector<Index> rows(count);
  std::iota(rows.begin(), rows.end(), 0);
  return rows;
}

// A key's row is its position.
std::vector<ops::QueryPlace> places_in_chunk(const Segments& segments, std::span<const Index> rows) {
  const std::vector<Range> positions = segments.own();
  const std::vector<Range> packed = segments.own_packed();
  std::vector<ops::QueryPlace> found;
  size_t segment = 0;
  for (const Index row : rows) {
    while (row >= packed[segment].end) ++segment;
    const Index position = positions[segment].begin + row - packed[segment].begin;
    found.push_back({position, position});
  }
  return found;
}

}  // namespace

std::vector<ops::QueryPlace> Pass::places(OutputRows rows) const {
  const std::vector<Index> all = count_to(rows == OutputRows::all ? starts.back() : 0);
  if (chunk != nullptr) return places_in_chunk(chunk->segments(), rows == OutputRows::all ? all : read_rows);
  std::vector<ops::QueryPlace> found;
  size_t sequence = 0;
  for (const Index row : rows == OutputRows::all ? all : read_rows) {
    while (row >= starts[sequence + 1]) ++sequence;
    found.push_back({past + row, past + row - starts[sequence]});
  }
  return found;
}

ops::LossQueries Pass::loss_queries(OutputRows rows) const {
  return {rows == OutputRows::all ? std::vector(read_rows.begin(), read_rows.end()) : count_to(std::ssize(read_rows)),
          places(OutputRows::read)};
}

}  // namespace spantrain::inline layers
