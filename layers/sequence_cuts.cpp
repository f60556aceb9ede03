#include "layers/sequence_cuts.h"

#include <algorithm>

namespace spantrain::inline layers {
namespace {

// None may be empty, so this is also the fewest positions of a chunk.
Index segments_in_chunk(const kernels::ProcessGroup& group) { return group.size == 1 ? 1 : Index{2} * group.size; }

struct RankWork {
  std::vector<std::vector<Range>> passes;
  Index rows = 0;
  Index rows_in_last_pass = 0;
};

}  // namespace

DealtSequences deal_sequences(std::span<const Index> starts, Index chunk, const kernels::ProcessGroup& group) {
  DealtSequences dealt;
  std::vector<RankWork> ranks(group.size);
  size_t most_passes = 0;
  for (size_t i = 0; i + 1 < starts.size(); ++i) {
    const Range rows{starts[i], starts[i + 1]};
    if (rows.size() > chunk && rows.size() >= segments_in_chunk(group)) {
      dealt.long_ones.push_back(rows);
      continue;
    }
    RankWork& work = *std::ranges::min_element(ranks, {}, &RankWork::rows);
    if (work.passes.empty() || work.rows_in_last_pass + rows.size() > chunk) {
      work.passes.emplace_back();
      work.rows_in_last_pass = 0;
    }
    work.passes.back().push_back(rows);
    work.rows += rows.size();
    work.rows_in_last_pass += rows.size();
    most_passes = std::max(most_passes, work.passes.size());
  }
  dealt.passes = ranks[group.rank].passes;
  dealt.passes.resize(most_passes);
  return dealt;
}

std::vector<Segments> cut_sequence(Index length, Index chunk, const kernels::ProcessGroup& group) {
  const Index count = segments_in_chunk(group);
  const Index full = std::max(chunk * group.size, count);
  std::vector<Segments> chunks;
  for (Index end = length; end > 0;) {
    const Index begin = end - full < count ? 0 : end - full;
    Segments& segments = chunks.emplace_back(Segments{{}, group});
    for (Index i = 0; i < count; ++i)
      segments.rows.push_back({begin + (end - begin) * i / count, begin + (end - begin) * (i + 1) / count});
    end = begin;
  }
  std::ranges::reverse(chunks);
  return chunks;
}

}  // namespace spantrain::inline layers
