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

enum class Int8Kernel { kDense, kAmx, kWidened, kWinograd, kWideWinograd, kSparse };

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
    useful_ = useful_by_pixel(input, sweep);
    filled_ = 1. * rounded_up(outputs, target.vector_bytes / 4) / rounded_up(outputs, kOutputBlock);
    const auto groups_along = [&](Size axis, Size group) {
      const Window& x = sweep.windows[axis];
      const bool suits = x.kernel == 3 && x.stride == 1 && x.dilation == 1 && live_taps == sources.taps;
      return suits * 1. * blocks_of(sweep.shape[axis + 1], group) / sweep.shape[axis + 1];
    };
    if (const Size axes = sweep.windows.size()) pairs_ = groups_along(axes - 1, 2);
    if (sweep.windows.size() == 2) squares_ = groups_along(0, 4) * groups_along(1, 4);
    per_value_ = 1. / input[0], patch_values_ = positions * live_taps * input[0];
    amx_products_ = calls * blocks_of(sources.positions * batch, 16) / batch * blocks_of(live_taps * input[0], 64) *
                    rounded_up(outputs, 32) / 16;
  }

  double float32(Size groups) const {
    return (all_terms_ * vectors(4 * kOutputBlock) * kFloatProducts + 4 * fetches_ * target_.cached_line) / groups;
  }

  // Winograd also needs weights that suit it, which takes a pass over them to tell.
  std::pair<Int8Kernel, double> quickest_int8(const Int8Ranges& x, const std::function<bool(Int8Kernel)>& suits) const {
    std::pair best{Int8Kernel::kDense, dense_int8(x)};
    const auto is_quicker = [&](double cycles) { return cycles < best.second; };
    if (target_.amx && is_quicker(amx_int8())) best = {Int8Kernel::kAmx, amx_int8()};
    if (target_.has_word_product() && is_quicker(widened_int8())) best = {Int8Kernel::kWidened, widened_int8()};
    if (x.may_skip_zeros() && is_quicker(sparse_int8(x))) best = {Int8Kernel::kSparse, sparse_int8(x)};
    if (target_.has_word_product() && squares_ > 0 && is_quicker(wide_winograd_int8()) &&
        suits(Int8Kernel::kWideWinograd))
      best = {Int8Kernel::kWideWinograd, wide_winograd_int8()};
    if (target_.dot_product && x.input_bits <= 7 && pairs_ > 0 && is_quicker(winograd_int8()) &&
        suits(Int8Kernel::kWinograd))
      best = {Int8Kernel::kWinograd, winograd_int8()};
    return best;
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
  static constexpr double kListedProducts = 0.7, kListedItem = 0.7, kListedEmpty = 0.1, kNarrowProducts = 1.375,
                          kPairedProducts = 1.6, kWideProducts = 2.6, kDotProducts = 0.55, kWordProducts = 0.6,
                          kJoining = 2, kUnfusedWordProducts = 0.85, kAmxProducts = 28, kPatchVector = 1.5,
                          kSplitProducts = 1.7, kSevenBitProducts = 0.65;
  static constexpr double kListing = 1.5, kRounding = 4, kGridValue = 0.5, kGridCode = 2, kTilePositions = 512;

  double dense_int8(const Int8Ranges& x) const {
    const double products = target_.dot_product                         ? kDotProducts
                            : !target_.byte_product || x.fitting() == 1 ? kWideProducts
                            : target_.seven_bit_dot_product             ? kSevenBitProducts
                            : x.fitting() == 4                          ? kNarrowProducts
                                                                        : kPairedProducts;
    const double inputs = vectors(4 * values_) * kRounding;
    return all_terms_ * filled_ * vectors(kOutputBlock) * products + inputs + fetches_ * target_.cached_line;
  }

  double amx_int8() const {
    const double inputs = vectors(4 * values_) * kRounding + vectors(patch_values_) * kPatchVector;
    return amx_products_ * kAmxProducts + inputs + fetches_ * target_.cached_line;
  }

  double widened_int8() const {
    const double products = word_products();
    const double inputs = vectors(4 * values_) * kRounding + vectors(2 * patch_values_) * kPatchVector;
    return all_terms_ * filled_ * products + inputs + 2 * fetches_ * target_.cached_line;
  }

  double winograd_int8() const {
    const double products = all_terms_ * filled_ * 4 / 3 * pairs_ * vectors(kOutputBlock) * kDotProducts;
    return products + vectors(4 * values_) * 2 * kRounding + fetches_ * 4 / 3 * target_.cached_line;
  }

  // Each square's 36 sums are also stored and joined, which a layer with few channels feels.
  double wide_winograd_int8() const {
    const double each = word_products() + vectors(4 * kOutputBlock) * kJoining * per_value_;
    return all_terms_ * filled_ * 4 * squares_ * each + vectors(4 * values_) * 2 * kRounding +
           fetches_ * 8 * target_.cached_line;
  }

  double sparse_int8(const Int8Ranges& x) const {
    // Two pairs are zero together a little more often than by chance.
    const double terms = terms_ * (target_.levels_in_a_word() == 4 ? 1 - std::pow(1 - x.density, 1.7) : x.density),
                 fetching = std::min(fetches_, terms) * target_.cached_line;
    // Each segment costs something too, and with wide vectors an item has little work to hide its reads behind.
    const double each = vectors(kOutputBlock) * (target_.byte_product ? kListedProducts : kSplitProducts) +
                        kListedItem / target_.levels_in_a_word() * 2;
    return (terms + terms_ * kListedEmpty) * each + vectors(4 * values_) * kRounding + values_ * kListing + fetching;
  }

  double word_products() const {
    return vectors(2 * kOutputBlock) * (target_.dot_product ? kWordProducts : kUnfusedWordProducts);
  }

  double vectors(double bytes) const { return bytes / target_.vector_bytes; }

  const Target& target_;
  double values_;             // of the input
  double channels_;           // the same, shared among a batch
  double terms_, all_terms_;  // inputs under a tap times blocks of outputs: in the image, and with the padding
  double fetches_;            // of a term's weights, which a tile of positions shares
  double whole_vectors_;      // the terms of all taps, with the positions rounded up
  double useful_;
  double filled_;  // the share of the blocks' vectors that hold outputs
  double per_value_;
  double patch_values_, amx_products_;  // the latter are instructions
  double pairs_ = 0, squares_ = 0;      // for each position, if the window suits Winograd
};

}  // namespace tabconv
