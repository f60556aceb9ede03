// Named parameters, laid out in flat buffers, with one ParameterGroup for each layer.
#pragma once

#include <cstdint>
#include <deque>
#include <functional>
#include <span>
#include <string>
#include <vector>

#include "autograd/tape.h"
#include "core/random.h"
#include "layers/flat_param.h"
#include "layers/tuning.h"

namespace spantrain::inline layers {

// Draws the starting value of an element, given its index.
using Initialiser = std::function<double(Random&, Index)>;

enum class ParameterRole : std::uint8_t {
  matrix,   // of a linear layer or the embedding: held in the model's precision
  precise,  // any other weight: always fp32
  search,   // a matrix that is never frozen
  adapter,  // NAME.lora_A.weight [rank, in] or NAME.lora_B.weight [out, rank], beside NAME.weight; fp32
  buffer,   // fp32, and changed by a rule of its own, not by gradients: it counts as frozen, yet is part of the state
};

struct Parameter {
  std::string name;          // Hugging Face's
  std::vector<Index> shape;  // likewise
  ParameterRole role;
  Initialiser initialiser;
  bool frozen = false;
  Index flat_param = 0;  // index into its group's flat_params()
  Range place;           // its columns in that FlatParam
  Variable variable;     // what ops compute with; the value is [shape[0], the rest], or [1, n] for a vector
  Shard kept;            // the part of the value that this rank stores between passes
  bool sharded = false;  // if so, each rank owns only a range of the elements, which may be empty
  Range owned;           // the elements that this rank updates and saves
  // The master copy of the owned elements. It shares memory with `kept`, unless the parameter is bf16 and trained.
  // Shaped like the value, or [1, owned] if sharded.
  Tensor master;
  Tensor owned_gradient;  // [1, owned]; a step leaves the sum over ranks in it
  bool present = true;    // false for the search queries of a model that was never Superlinear
  bool trained = true;    // false while nothing gives it a gradient: the optimizer then leaves it alone

  Index size() const { return element_count(shape); }
  // Whether it holds a matrix for each expert: [experts, out, in].
  bool is_stack() const { return role == ParameterRole::matrix && shape.size() == 3; }
  // Given all elements, sets this rank's part of the value and of the master copy.
  void load(std::span<const float> values) const;
  // The initial values of `elements`. They depend on the seed and the parameter's name, and not on the model's other
  // parameters or on the sharding.
  std::vector<float> starting_values(std::uint64_t seed, Range elements) const;
  void initialise(std::uint64_t seed) const;
};

class ParameterGroup {
 public:
  explicit ParameterGroup(std::string prefix, Tuning tuning = {})
      : prefix_(std::move(prefix)), tuning_(std::move(tuning)) {}
  ParameterGroup(const ParameterGroup&) = delete;
  ParameterGroup& operator=(const ParameterGroup&) = delete;

  const Tuning& tuning() const { return tuning_; }

  // Declares prefix + name. The reference stays valid, and has memory after allocate().
  Parameter& add(const std::string& name, std::vector<Index> shape, Initialiser initialiser,
                 ParameterRole role = ParameterRole::precise);
  // For a tied head: this group, the model's last, also computes with a parameter of the first.
  Parameter& tie(Parameter& embedding) {
    tied_ = true;
    return embedding;
  }
  bool tied() const { return tied_; }
  void allocate(Device device, const ParallelConfig& parallel = {});
  void allocate_gradients();

  std::deque<Parameter>& parameters() { return parameters_; }
  std::span<const FlatParam> flat_params() const { return flat_params_; }
  // This rank's flat buffers for the parameters that are not frozen. Both are [1, n] fp32 and start as zeros, padding
  // included.
  const Tensor& values() const { return values_; }
  const Tensor& gradients() const { return gradients_; }

 private:
  bool is_frozen(const std::string& name, ParameterRole role) const;
  void lay_out(const ParallelConfig& parallel);

  std::string prefix_;
  Tuning tuning_;
  bool tied_ = false;
  std::deque<Parameter> parameters_;
  std::vector<FlatParam> flat_params_;
  Tensor values_;
  Tensor gradients_;
};

}  // namespace spantrain::inline layers
