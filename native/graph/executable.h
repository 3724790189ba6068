// A graph at one image size, as a program. This is the one route from layers to the kernels.
#pragma once

#include "graph/builder.h"

namespace tabconv {

// One of the caller's arrays.
struct Port {
  Shape shape;  // an output's is found by the executable
  bool channels_last = false;
  Size k = 0;  // for codes, not floats
};

// Throws std::invalid_argument where the graph is unsound or does not take these shapes, and Error beyond the budget.
struct Executable {
  Executable(const Graph& graph, const std::vector<Port>& inputs, std::vector<Port> outputs, const Machine& machine,
             Budget budget = Budget());

  std::vector<Port> outputs;
  std::vector<Label> labels;  // of the steps
  std::vector<std::shared_ptr<const void>> kept;
  std::unique_ptr<const Program> program;
};

// The shapes of the outputs, without packing any weights.
std::vector<Shape> output_shapes(const Graph& graph, const std::vector<Port>& inputs);

}  // namespace tabconv
