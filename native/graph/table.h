// An int8 table [taps, s, k, outputs], given as its entries or as their factors.
#pragma once

#include "graph/packer.h"

namespace tabconv {

struct Table {
  Table(const Attributes& attributes, Size taps, Size s, Size k);

  // Without its `fill`.
  Packing packing(const char* layout, std::vector<Size> numbers, const std::vector<Size>& used_taps,
                  double bytes) const;

  // Rows are [taps, outputs padded to whole blocks]. Several threads may call `use` at once.
  using UseRows = std::function<void(Size subspace, Size code, const int8_t* rows)>;
  void each_prototype(const Machine& machine, const UseRows& use) const;

  Size taps, s, k, outputs;
  View<int8_t> entries, prototypes, weights;
  View<float> multipliers;
};

// A block's outputs, cut into so many equal parts that take turns.
template <int kParts>
void interleave(const int8_t* __restrict from, uint8_t* __restrict to, uint8_t added) {
#pragma GCC unroll 1  // or it is not vectorised
  for (int i = 0; i < kOutputBlock / kParts; ++i)
    for (int part = 0; part < kParts; ++part) to[i * kParts + part] = from[part * kOutputBlock / kParts + i] + added;
}

}  // namespace tabconv
