#include "graph/costs.h"

namespace tabconv {
namespace {

// The cycles for one vector in each inner loop, read off the engine's profiles.
constexpr double kFloatProducts = 0.55, kFloatRow = 1, kListedRow = 1.5, kByteRow = 0.75, kByteGroup = 1.5;
constexpr double kListedProducts = 1, kNarrowProducts = 1.375, kWideProducts = 2.6, kDotProducts = 0.7;
constexpr double kRounding = 4, kCopying = 6, kScoring = 1;
constexpr double kGridValue = 2.5;  // that loop is scalar
constexpr double kTilePositions = 512;

}  // namespace

LayerCosts::LayerCosts(const Target& target, const Shape& input, const Sweep& sweep, Size outputs, double batch)
    : target_(target), values_(product(input)) {
  const auto& [positions, taps, pixels, weights] = sweep.sources;
  const double of_a_tap = 1. * input[0] * blocks_of(outputs, kOutputBlock);
  std::vector<char> live(taps);
  Size reads = 0;
  for (Size i = 0; i < positions * taps; ++i)
    if (pixels[i] >= 0) ++reads, live[i % taps] = true;
  const double live_terms = of_a_tap * std::count(live.begin(), live.end(), true);
  terms_ = of_a_tap * reads, all_terms_ = live_terms * positions;
  fetches_ = live_terms * std::max(positions / kTilePositions, 1 / batch);
}

double LayerCosts::float32(Size groups) const {
  return (all_terms_ * vectors(4 * kOutputBlock) * kFloatProducts + 4 * fetches_ * target_.cached_line) / groups;
}

double LayerCosts::dense_int8(const Int8Ranges& ranges) const {
  const double products = target_.dot_product ? kDotProducts : ranges.is_narrow() ? kNarrowProducts : kWideProducts;
  const double inputs = kRounding + kCopying * (all_terms_ > terms_);  // padding takes a copy
  return all_terms_ * vectors(kOutputBlock) * products + vectors(4 * values_) * inputs + fetches_ * target_.cached_line;
}

double LayerCosts::sparse_int8(const Int8Ranges& ranges) const {
  const double terms = terms_ * ranges.density;
  return terms * vectors(kOutputBlock) * kListedProducts + vectors(4 * values_) * kRounding +
         std::min(fetches_, terms) * target_.cached_line;
}

bool LayerCosts::skips_zeros(const Int8Ranges& ranges) const {
  return ranges.input_bits <= 7 && !ranges.is_signed && sparse_int8(ranges) < dense_int8(ranges);
}

double LayerCosts::table(const TableShape& table) const {
  const auto [v, k, density, free_zero, by_grid, byte_group] = table;
  const double rows = terms_ / v * density, row_bytes = (byte_group ? 1 : 4) * kOutputBlock;
  const double adding = !byte_group ? kFloatRow : free_zero ? kListedRow : kByteRow + kByteGroup / byte_group;
  const double encoding = by_grid ? values_ * kGridValue : vectors(4 * values_) * k * (1 + 2. / v) * kScoring;
  const double fetching = std::min(fetches_ / v * k * target_.streamed_line, rows * target_.missed_line);
  return rows * vectors(row_bytes) * adding + encoding + fetching * row_bytes / kCacheLine;
}

}  // namespace tabconv
