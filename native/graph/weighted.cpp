#include "graph/weighted.h"

namespace tabconv {
namespace {

constexpr Size kLongestSegment = 256;

}  // namespace

Tensor summed(Draft& draft, const Sweep& sweep, Size channels) {
  const std::vector<int32_t>& pixels = sweep.sources.pixels;
  const auto live = std::count_if(pixels.begin(), pixels.end(), [](int32_t pixel) { return pixel >= 0; });
  draft.label.terms = 1. * live * channels * draft.step.outputs;
  Shape shape = sweep.shape;
  shape[0] = draft.step.outputs;
  return {draft.output, shape};
}

std::pair<Value*, Sources> with_padding(Builder& builder, Value* x, const Runs& runs) {
  Sources starts = runs.starts;
  if (runs.in_place()) {
    for (int32_t& start : starts.pixels) start = runs.lines[start];
    return {x, starts};
  }
  Sources places(runs.lines.size(), 1, builder.budget);
  places.pixels = runs.lines;
  return {builder.copy(x, std::move(places)), starts};
}

Slicing::Slicing(const Target& target, const Runs& runs, Size words, Size outputs, Size k)
    : taps(runs.taps), span(runs.span) {
  const Size blocks = blocks_of(outputs, kOutputBlock);
  row_blocks = blocks % 2 == 0 ? 2 : blocks % 3 == 0 ? 3 : 1;
  parts = blocks / row_blocks, word_bytes = (k ? k : 2) * row_blocks * kOutputBlock;
  const Size fitting = (k ? target.l2_bytes / 2 : target.l1_bytes * 3 / 4) / (span * word_bytes);  // of a slice
  const Size most = std::max<Size>(smaller(fitting, kLongestSegment / span) / 8, 1), eights = blocks_of(words, 8);
  Size even = most;
  while (even > most / 2 && eights % even) --even;
  chunk = 8 * (even > most / 2 ? even : blocks_of(eights, blocks_of(eights, most)));
  chunks = blocks_of(words, chunk);
}

Listing listing(Builder& builder, const Runs& runs, const Slicing& slicing, Span<const uint8_t> order) {
  builder.budget.require_room(10. * runs.lines.size() * slicing.chunks * slicing.chunk +
                              48. * runs.starts.pixels.size());  // a thread's lists
  return {slicing.chunk, runs.span, runs.line, slicing.row_blocks, builder.keep(runs.lines), order};
}

Int8Layer::Int8Layer(const Site& site, Size taps, Size channels)
    : matrix(site.attributes.get<int8_t>("matrix", {taps, channels, kAny})),
      zeros(site.attributes.get<uint8_t>("zeros", {channels})) {
  const auto scales = site.attributes.get<float>("scales", {channels});
  rounding.bits = site.attributes.integer("input_bits", 7, 8);
  require(all_within(zeros, 0, 1 << rounding.bits), "its zeros are impossible");
  const Size padded = rounded_up(channels, kOutputBlock);
  site.builder.budget.spend(9. * padded + 12. * matrix.side(2) + matrix.size);
  ranges = {rounding.bits, all_within(matrix, -64, 65) ? 64 : 128, !all_within(zeros, 0, 1),
            site.attributes.real("density")};
  std::vector<float> packed(2 * padded);
  for (Size i = 0; i < channels; ++i) packed[i] = scales[i], packed[padded + i] = zeros[i] + 0.5f;
  rounding.packed = site.builder.keep(std::move(packed));
}

Value* Int8Layer::levels(Builder& builder, Value* x, Size channels) const {
  return builder.encode(x, builder.value(x->pixels, channels, Kind::kLevels), rounding);
}

}  // namespace tabconv
