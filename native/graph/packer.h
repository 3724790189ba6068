// The memory of packed weights, and the sharing of it among programs.
#pragma once

#include <functional>

#include "errors.h"
#include "graph/graph.h"
#include "runtime/step.h"

namespace tabconv {

struct Packed {
  std::shared_ptr<uint8_t> bytes;
  std::vector<int32_t> integers;
  Size group = 0;  // of lookup_bytes
};

struct Machine {
  const Kernels& kernels;
  int threads;
};

// One way to lay some weights out.
struct Packing {
  const Array* weights;  // the result lives as long as these
  Key key;
  double bytes;
  std::function<void(Packed&, const Machine&)> fill;  // the bytes start as zeros
};

Key key_of(const char* layout, std::vector<Size> numbers, const std::vector<Size>& taps);

// For a `fill` of so many bytes.
void in_parallel(Size count, double bytes, const Machine& machine, const std::function<void(Size)>& task);

// The bytes of each array in each layout.
using PackedSizes = std::map<std::pair<const Array*, Key>, double>;

// Fills nothing until all is known, so that a network too large is refused at once, and the rest is one allocation.
class Packer {
 public:
  // `use` takes what else the packing has found into the step's parameters.
  using Use = std::function<void(const Packed&)>;
  void add(Packing packing, Step& step, Use use = {});

  PackedSizes sizes() const;

  // Gives each step its weights. They must be kept as long as it is.
  std::vector<std::shared_ptr<const Packed>> finish(const Machine& machine);

 private:
  std::vector<std::tuple<Packing, Step*, Use>> wanted_;
};

}  // namespace tabconv
