// Learns a byte-level BPE vocabulary from text.
#pragma once

#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "core/index.h"
#include "data/bpe/splitter.h"
#include "data/bpe/vocabulary.h"

namespace spantrain::inline data {

class BpeLearner {
 public:
  // The memory limit for distinct pieces, each counted as its bytes plus 16: about 350,000 words. At the limit the
  // rarer half is dropped, so that text of any size can be read.
  static constexpr Index kRoom = Index{8} << 20;

  // The added tokens take the first ids, in their order, and the 256 bytes the next.
  explicit BpeLearner(std::vector<AddedToken> added);

  // As if `text` were read `copies` times.
  void read(std::string_view text, Index copies = 1);
  // As if all that `other` has read were read `copies` times.
  void read(const BpeLearner& other, Index copies);
  Index pieces_read() const { return pieces_read_; }
  // Forgets the rarest pieces, until the others fit in `room`.
  void keep_at_most(Index room);

  // Merges the most frequent pair of neighbours, the one of lower ids in a tie, until there are `size` tokens or no
  // pair is left.
  Vocabulary learn(Index size) const;

 private:
  void count(std::string piece, Index copies);

  std::vector<AddedToken> added_;
  Splitter splitter_{kTekkenPattern};
  std::unordered_map<std::string, Index> counts_;
  Index pieces_read_ = 0;
  Index room_taken_ = 0;
};

}  // namespace spantrain::inline data
