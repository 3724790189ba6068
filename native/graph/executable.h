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

// What an executable would give, and the bytes that it would take. Finding that out takes hardly any.
// Throws std::invalid_argument where the graph is unsound or does not take these shapes, and Error beyond the budget.
struct Need {
  Need(const Graph& graph, const std::vector<Port>& inputs, const Target& target, Budget budget);

  std::vector<Shape> output_shapes;
  PackedSizes weights;                       // which other executables may share
  double weight_bytes = 0;                   // of all those
  double program;                            // what it holds besides them
  double scratch;                            // of each thread
  double input_bytes = 0, output_bytes = 0;  // of one image
  Placement placement;
};

// Throws std::invalid_argument likewise.
struct Executable {
  Executable(const Graph& graph, const std::vector<Port>& inputs, std::vector<Port> outputs, const Machine& machine);

  std::vector<Port> outputs;
  std::vector<Label> labels;  // of the steps
  std::vector<std::shared_ptr<const void>> kept;
  std::unique_ptr<const Program> program;
};

// The shapes of the outputs, without packing any weights.
std::vector<Shape> output_shapes(const Graph& graph, const std::vector<Port>& inputs);

}  // namespace tabconv
