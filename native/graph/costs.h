// The cycles that one core of a target spends on a layer, for one image. They choose a layer's kind when a network is
// converted, and its kernel when it is loaded. benchmarks/target_costs.py holds them against the clock.
#pragma once

#include "graph/weighted.h"

namespace tabconv {

class LayerCosts {
 public:
  // An image makes so many `calls` of the layer, and the images of a `batch` share each fetch of the weights.
  LayerCosts(const Target& target, const Shape& input, const Sweep& sweep, Size outputs, double calls = 1,
             Size batch = 1)
      : target_(target), values_(calls * product(input)) {
    const Sources& sources = sweep.sources;
    const double reads = sources.reads();
    Size live_taps = 1;
    for (const Axis& axis : sources.axes) live_taps *= axis.live_taps().size();
    const double of_a_tap = 1. * input[0] * blocks_of(outputs, kOutputBlock), positions = calls * sources.positions;
    terms_ = of_a_tap * calls * reads, all_terms_ = of_a_tap * live_taps * positions;
    fetches_ = of_a_tap * live_taps * std::max(positions / kTilePositions, 1. / batch);
    is_padded_ = reads < live_taps * sources.positions;
  }

  double float32(Size groups) const {
    return (all_terms_ * vectors(4 * kOutputBlock) * kFloatProducts + 4 * fetches_ * target_.cached_line) / groups;
  }

  double int8(const Int8Ranges& x) const { return skips_zeros(x) ? sparse_int8(x) : dense_int8(x); }
  bool skips_zeros(const Int8Ranges& x) const {
    return x.input_bits <= 7 && !x.is_signed && sparse_int8(x) < dense_int8(x);
  }

  // `density` is the share of the codes that add a row. So many rows as `byte_group` can be added as bytes; float32
  // entries have 0.
  double table(Size v, Size k, double density, bool free_zero, bool encodes_by_grid, Size byte_group) const {
    const double rows = terms_ / v * density, row_bytes = (byte_group ? 1 : 4) * kOutputBlock;
    const double adding = !byte_group ? kFloatRow : free_zero ? kListedRow : kByteRow + kByteGroup / byte_group;
    const double encoding = encodes_by_grid ? values_ * kGridValue : vectors(4 * values_) * k * (1 + 2. / v);
    const double fetching = std::min(fetches_ / v * k * target_.streamed_line, rows * target_.missed_line);
    return rows * vectors(row_bytes) * adding + encoding + fetching * row_bytes / kCacheLine;
  }

 private:
  // The cycles for one vector in each inner loop, estimated from the engine's profiles. The grid's loop is scalar.
  static constexpr double kFloatProducts = 0.55, kFloatRow = 1, kListedRow = 1.5, kByteRow = 0.75, kByteGroup = 1.5;
  static constexpr double kListedProducts = 1, kNarrowProducts = 1.375, kWideProducts = 2.6, kDotProducts = 0.7;
  static constexpr double kRounding = 4, kCopying = 6, kGridValue = 2.5, kTilePositions = 512;

  double dense_int8(const Int8Ranges& x) const {
    const double products = target_.dot_product ? kDotProducts : x.is_narrow() ? kNarrowProducts : kWideProducts;
    const double inputs = vectors(4 * values_) * (kRounding + kCopying * is_padded_);
    return all_terms_ * vectors(kOutputBlock) * products + inputs + fetches_ * target_.cached_line;
  }

  double sparse_int8(const Int8Ranges& x) const {
    const double terms = terms_ * x.density, fetching = std::min(fetches_, terms) * target_.cached_line;
    return terms * vectors(kOutputBlock) * kListedProducts + vectors(4 * values_) * kRounding + fetching;
  }

  double vectors(double bytes) const { return bytes / target_.vector_bytes; }

  const Target& target_;
  double values_;             // of the input
  double terms_, all_terms_;  // inputs under a tap times blocks of outputs: in the image, and with the padding
  double fetches_;            // of a term's weights, which a tile of positions shares
  bool is_padded_;
};

}  // namespace tabconv
