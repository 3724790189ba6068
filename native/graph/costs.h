// The cycles that one core of a target spends on a layer, for one image. They choose a layer's kind when a network is
// converted, and its kernel when it is loaded. benchmarks/target_costs.py holds them against the clock.
#pragma once

#include <cmath>

#include "graph/weighted.h"

namespace tabconv {

// Of the entries that a table's sum by input pixel would read, the share that reach an output. In a tiny map most of a
// pixel's neighbours are padding. It is 0 for a window which that kernel does not take.
inline double useful_by_pixel(const Shape& input, const Sweep& sweep) {
  double useful = sweep.windows.size() == 2 ? sweep.sources.reads() / sweep.sources.taps : 0;
  for (std::size_t axis = 0; axis < sweep.windows.size(); ++axis) {
    const Window& x = sweep.windows[axis];
    const bool is_taken =
        x.kernel <= 3 && x.stride <= 2 && x.dilation <= 64 && x.mode == Padding::kConstant && x.before >= 0;
    useful *= is_taken * 1. * x.stride / input[axis + 1];
  }
  return std::min(useful, 1.);
}

constexpr double kLeastUseful = 0.6;  // with less, the sum by output position is as quick or quicker

constexpr Size kUsualBatch = 4;  // to plan for, where one choice serves single images and batches

class LayerCosts {
 public:
  // An image makes so many `calls` of the layer, and the images of a `batch` share each fetch of the weights.
  LayerCosts(const Target& target, const Shape& input, const Sweep& sweep, Size outputs, double calls = 1,
             Size batch = 1)
      : target_(target), values_(calls * product(input)), channels_(1. * input[0] / batch) {
    const Sources& sources = sweep.sources;
    const double reads = sources.reads();
    Size live_taps = 1;
    for (const Axis& axis : sources.axes) live_taps *= axis.live_taps().size();
    const double of_a_tap = 1. * input[0] * blocks_of(outputs, kOutputBlock), positions = calls * sources.positions;
    terms_ = of_a_tap * calls * reads, all_terms_ = of_a_tap * live_taps * positions;
    fetches_ = of_a_tap * live_taps * std::max(positions / kTilePositions, 1. / batch);
    whole_vectors_ = of_a_tap * sources.taps * calls * rounded_up(sources.positions, 16);
    useful_ = useful_by_pixel(input, sweep), is_padded_ = reads < live_taps * sources.positions;
  }

  double float32(Size groups) const {
    return (all_terms_ * vectors(4 * kOutputBlock) * kFloatProducts + 4 * fetches_ * target_.cached_line) / groups;
  }

  double int8(const Int8Ranges& x) const { return skips_zeros(x) ? sparse_int8(x) : dense_int8(x); }
  bool skips_zeros(const Int8Ranges& x) const {
    return x.input_bits <= 7 && !x.is_signed && sparse_int8(x) < dense_int8(x);
  }

  // `density` is the share of the codes that add a row. A subspace's grid has so many `cells`, or 0 if it is searched.
  // So many rows as `byte_group` can be added as bytes; float32 entries have 0.
  double table(Size v, Size k, double density, bool free_zero, Size cells, Size byte_group) const {
    const double encoding =
        cells ? values_ * (kGridValue + kGridCode / v) + channels_ / v * cells / kCacheLine * target_.prefetched_line
              : vectors(4 * values_) * k * (1 + 2. / v);
    return encoding + rows(v, k, density, free_zero, byte_group);
  }

  double rows(Size v, Size k, double density, bool free_zero, Size byte_group) const {
    const double added = terms_ / v * density, stored = fetches_ / v * k;
    const double row_bytes = (byte_group ? 1 : 4) * kOutputBlock;
    if (free_zero && byte_group && useful_ >= kLeastUseful) {
      const double read = added / useful_, distinct = stored * -std::expm1(-read / stored);
      return read * (vectors(row_bytes) * kSlidingRow + target_.near_line) + distinct * target_.prefetched_line;
    }
    const double adding = !byte_group ? kFloatRow : free_zero ? kListedRow : kByteRow + kByteGroup / byte_group;
    const double fetching = std::min(stored * target_.streamed_line, added * target_.missed_line);
    return added * (vectors(row_bytes) * adding + 2 * target_.near_line * free_zero) +
           fetching * row_bytes / kCacheLine;
  }

  // The same by byte shuffles, where the input's channels are the subspaces. A vector has 16 positions.
  double shuffles() const { return whole_vectors_ * kShuffledRow + 16 * fetches_ * target_.prefetched_line; }

 private:
  // The cycles for one vector in each inner loop, estimated from the engine's profiles. The grid's loop is scalar.
  static constexpr double kFloatProducts = 0.55, kFloatRow = 1, kListedRow = 1.5, kSlidingRow = 1.3, kShuffledRow = 1.4,
                          kByteRow = 0.75, kByteGroup = 1.5;
  static constexpr double kListedProducts = 1, kNarrowProducts = 1.375, kWideProducts = 2.6, kDotProducts = 0.7;
  static constexpr double kRounding = 4, kCopying = 6, kGridValue = 0.5, kGridCode = 2, kTilePositions = 512;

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
  double channels_;           // the same, shared among a batch
  double terms_, all_terms_;  // inputs under a tap times blocks of outputs: in the image, and with the padding
  double fetches_;            // of a term's weights, which a tile of positions shares
  double whole_vectors_;      // the terms of all taps, with the positions rounded up
  double useful_;
  bool is_padded_;
};

}  // namespace tabconv
