// An attention layer's part in the search for spans: its projections, the spans of its heads, and its router loss.
// With SearchKey::key each searching layer has a search of its own. With SearchKey::pooled one layer runs the search
// that all share, and its state is the projection of the tokens so far and the maxima of its blocks.
#pragma once

#include <functional>
#include <span>
#include <string>
#include <vector>

#include "layers/linear.h"
#include "layers/mixer.h"

namespace spantrain::inline layers {

// The name of a level's search projection within its mixer: search_proj for level 1, then search_proj_2, search_proj_3
// and so on.
std::string search_query_name(Index level);

class Search {
 public:
  Search(const ModelConfig& config, const LayerSpec& spec, ParameterGroup& group);

  void set_attention(const AttentionSettings& settings, std::uint64_t seed);
  // Empty unless this layer runs the shared search.
  std::vector<Tensor> start_sequence(Index capacity, Device device) const;

  bool runs_shared() const { return pooled_ && !projections_.empty() && settings_.has_router(); }
  // Runs the shared search, and stores the result in pass.search. x [rows, hidden] is the layer's normalised input.
  // In inference, the search's tensors are the last of `state`.
  void run_shared(Tape& tape, const Variable& x, const Pass& pass, MixerState* state) const;

  // The inputs of route(), for the rows that have a query.
  struct Queries {
    OutputRows rows;
    const Variable& x;
    const ops::QueryLayout& layout;
    std::function<Variable(Tape&, const Variable&)> rotated;  // rotates a query by its own position
  };
  // `q` is the ordinary query as dense attention would use it, which only a distill loss reads.
  ops::Routing route(Tape& tape, const Queries& queries, const Tensor& q, const Variable& k, const Pass& pass) const;

 private:
  bool searches() const;
  Index levels_in_use() const;
  ops::Routing route_by_keys(Tape& tape, const Queries& queries, const Tensor& q, const Variable& k,
                             const Pass& pass) const;

  AttentionSettings settings_;
  Index layer_;
  bool pooled_;
  // One for each level. All are laid out in the flat buffers from the start, so that enabling one moves no other
  // parameter.
  std::vector<Linear> projections_;
};

}  // namespace spantrain::inline layers
