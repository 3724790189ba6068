// The cycles that one core of a target spends on a layer, for one image. They choose a layer's form when a network is
// converted, and its kernel when it is loaded. benchmarks/target_costs.py holds them against the clock.
#pragma once

#include "graph/weighted.h"

namespace tabconv {

struct TableShape {
  Size v, k;
  double density;   // the share of the codes that add a row
  bool free_zero;   // so the others are listed
  bool by_grid;     // it encodes by lookup, not by search
  Size byte_group;  // so many rows can be added as bytes; 0 for float32 entries
};

class LayerCosts {
 public:
  // The images of a batch share each fetch of the weights.
  LayerCosts(const Target& target, const Shape& input, const Sweep& sweep, Size outputs, double batch = 1);

  double float32(Size groups) const;
  double int8(const Int8Ranges& ranges) const { return skips_zeros(ranges) ? sparse_int8(ranges) : dense_int8(ranges); }
  double table(const TableShape& table) const;

  bool skips_zeros(const Int8Ranges& ranges) const;

 private:
  double dense_int8(const Int8Ranges& ranges) const;
  double sparse_int8(const Int8Ranges& ranges) const;
  double vectors(double bytes) const { return bytes / target_.vector_bytes; }

  const Target& target_;
  double values_;     // of the input
  double terms_;      // the values that are read under all taps in the image, times the blocks of outputs
  double all_terms_;  // the same, with the padding
  double fetches_;    // a tile of positions fetches the weights once: the count of their inputs, times the blocks
};

}  // namespace tabconv
