// Named parameters, laid out in flat buffers, a group of them a layer.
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
  Index flat_param = 0;  // which of its group's
  Range place;           // its columns there
  Variable variable;     // what ops compute with; the value is [shape[0], the rest], or [1, n] for a vector
  Shard kept;            // what this rank has of that value between passes
  bool sharded = false;  // whether each rank owns a range of the elements, perhaps an empty one, and not all
  Range owned;           // the elements that this rank updates and saves
  // Their most precise copy, which lies in `kept` unless that is bf16 and not frozen. Shaped like the value, or
  // [1, owned] if sharded.
  Tensor master;
  Tensor owned_gradient;  // [1, owned]; a step leaves the sum over ranks in it
  bool present = true;    // false for the search queries of a model that was never Superlinear
  bool trained = true;    // false while nothing gives it a gradient: the optimizer then leaves it alone

  Index size() const { return element_count(shape); }
  // Whether it holds a matrix for each expert: [experts, out, in].
  bool is_stack() const { return role == ParameterRole::matrix && shape.size() == 3; }
  // Sets what this rank has of both copies, given all elements.
  void load(std::span<const float> values) const;
  // The same for a seed and a name, whatever else the model holds and whoever asks for the other elements.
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
  // What this rank keeps of the parameters that are not frozen: both [1, n] fp32 and zero at first, gaps included.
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
