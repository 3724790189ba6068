// A rule turns one node of a graph into steps of a program, and trusts nothing about the node. The rules are in ops/.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <optional>

#include "graph/builder.h"
#include "runtime/checks.h"

namespace tabconv {

struct Tensor {
  Value* value;
  Shape shape;
  bool last_use = false;  // nothing else reads it, so it may be changed

  Size axes() const { return shape.size() - 1; }  // the spatial ones
};

struct Site {
  Builder& builder;
  const Attributes& attributes;
  const std::vector<Tensor>& inputs;
};

struct Rule {
  const char* operation;
  Tensor (*apply)(const Site&, const Tensor& first_input);
  std::size_t fewest_inputs = 1, most_inputs = 1;
  Kind kind = Kind::kFloats;  // of the inputs
};

Tensor lower(Builder& builder, const Node& node, const std::vector<Tensor>& inputs);

// What a node reads of its input for each position of its output.
struct Sweep {
  Shape shape;  // the input's channels, and the output's size
  Sources sources;
  std::vector<Window> windows = {};  // of a convolution or a pool

  Runs runs(Budget& budget) const {
    return windows.empty() ? Runs(sources, 1, {}, budget) : Runs(sources, shape.back(), windows.back(), budget);
  }
};

// From the sources along each spatial axis.
Sweep swept(const Shape& input, const std::function<Axis(Size axis, Size side)>& along);

// By the node's `window`.
Sweep windowed(const Attributes& attributes, const Shape& input, Budget& budget);
inline Sweep windowed(const Site& site, const Tensor& x) {
  return windowed(site.attributes, x.shape, site.builder.budget);
}

// By the windows of PyTorch's adaptive pools, to the node's `size`.
Sweep adaptive(const Site& site, const Tensor& x);

// Each value must stay within its group of so many.
View<int32_t> checked_order(View<int32_t> order, Size group);

}  // namespace tabconv
