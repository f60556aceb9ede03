// Named parameters, laid out in one flat buffer a layer.
#pragma once

#include <cstdint>
#include <deque>
#include <functional>
#include <string>
#include <vector>

#include "autograd/tape.h"
#include "core/random.h"

namespace spantrain {

// Draws the starting value of an element, given its index.
using Initialiser = std::function<double(Random&, Index)>;

struct Parameter {
  std::string name;          // Hugging Face's
  std::vector<Index> shape;  // likewise
  Range place;               // the columns of its group's flat buffers
  Initialiser initialiser;
  Variable variable;    // variable.value is [shape[0], the rest], or [1, n] for a vector
  bool present = true;  // false for the search queries of a model that was never Superlinear
  bool trained = true;  // false while nothing gives it a gradient: the optimizer then leaves it alone

  // The same starting values for a seed and a name, whatever else the model holds.
  void initialise(std::uint64_t seed) const;
};

class ParameterGroup {
 public:
  explicit ParameterGroup(std::string prefix) : prefix_(std::move(prefix)) {}
  ParameterGroup(const ParameterGroup&) = delete;
  ParameterGroup& operator=(const ParameterGroup&) = delete;

  // Declares prefix + name. The reference stays valid, and has memory after allocate().
  Parameter& add(const std::string& name, std::vector<Index> shape, Initialiser initialiser);
  void allocate(Device device);
  void allocate_gradients();

  std::deque<Parameter>& parameters() { return parameters_; }
  // Both [1, n] and zero at first, gaps between parameters included.
  const Tensor& values() const { return values_; }
  const Tensor& gradients() const { return gradients_; }

 private:
  std::string prefix_;
  std::deque<Parameter> parameters_;
  Index size_ = 0;
  Tensor values_;
  Tensor gradients_;
};

}  // namespace spantrain
