// Each operation of a graph, as steps of a program. A rule trusts nothing about its node.
#pragma once

#include "graph/builder.h"

namespace tabconv {

struct Tensor {
  Value* value;
  Shape shape;
  bool last_use = false;
};

struct Site {
  Builder& builder;
  const Attributes& attributes;
  const std::vector<Tensor>& inputs;
};

// The windows of a node over its input, and what follows from them.
struct Sweep {
  Sweep(const Site& site, const Tensor& x);

  Size width() const { return windows.empty() ? 1 : shape.back(); }
  Window last() const { return windows.empty() ? Window{} : windows.back(); }

  std::vector<Window> windows;
  Shape shape;  // the input's channels, and the output's size
  Sources sources;
};

namespace rules {

// The second argument is the first input. The rules without weights are in rules.cpp.
Tensor convolution(const Site&, const Tensor&);
Tensor int8(const Site&, const Tensor&);
Tensor nearest(const Site&, const Tensor&);
Tensor grid(const Site&, const Tensor&);
Tensor lookup(const Site&, const Tensor&);

}  // namespace rules

// Checks the number and the kind of the node's inputs too.
Tensor lower(Builder& builder, const Node& node, const std::vector<Tensor>& inputs);

}  // namespace tabconv
