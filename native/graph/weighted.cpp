#include "graph/weighted.h"

namespace tabconv {
namespace {

constexpr Size kLongestSegment = 256;

}  // namespace

Tensor summed(Draft& draft, const Sweep& sweep, Size channels) {
  draft.label.terms = sweep.sources.reads() * channels * draft.step.outputs;
  Shape shape = sweep.shape;
  shape[0] = draft.step.outputs;
  return {draft.output, shape};
}

std::pair<Value*, Sources> with_padding(Builder& builder, Value* x, const Runs& runs) {
  if (!runs.in_place()) return {builder.copy(x, runs.lines), runs.starts};
  return {x, runs.sources()};
}

Slicing::Slicing(const Target& target, const Runs& runs, Size words, Size outputs, Size rows, Kind kind)
    : taps(runs.taps), span(runs.span) {
  const Size blocks = blocks_of(outputs, kOutputBlock);
  const bool has_room = target.vector_bytes * target.registers > 4 * kOutputBlock;  // for two blocks' 16-bit sums
  row_blocks = !has_room ? 1 : blocks % 2 == 0 ? 2 : blocks % 3 == 0 ? 3 : 1;
  parts = blocks / row_blocks, word_bytes = rows * row_blocks * kOutputBlock;
  const Size fitting =
      (kind == Kind::kCodes ? target.l2_bytes / 2 : target.l1_bytes * 3 / 4) / (span * word_bytes);  // of a slice
  const Size most = std::max<Size>(smaller(fitting, kLongestSegment / span) / 8, 1), eights = blocks_of(words, 8);
  Size even = most;
  while (even > most / 2 && eights % even) --even;
  chunk = 8 * (even > most / 2 ? even : blocks_of(eights, blocks_of(eights, most)));
  chunks = blocks_of(words, chunk);
}

void set_listing(Builder& builder, Listing& listing, const Runs& runs, const Slicing& slicing,
                 Span<const uint8_t> order) {
  // A tile that begins and ends within lines lists the whole of those that both its rows read.
  const double segments = 1. * kTile * runs.starts.taps,
               places = (kTile * runs.span + 1. * runs.line) * runs.starts.taps;
  builder.need_scratch(Scratch::kStretches, 48 * segments);
  builder.need_scratch(Scratch::kLists, places * slicing.chunks * (8 * slicing.chunk + 16));
  listing = {slicing.chunk, runs.span, runs.line, slicing.row_blocks, {}, order};
  builder.tables.add(runs.lines, listing.lines);
}

Int8Layer::Int8Layer(const Site& site, Size taps, Size channels)
    : matrix(site.attributes.get<int8_t>("matrix", {taps, kAny, kAny})),
      zeros(site.attributes.get<uint8_t>("zeros", {channels})) {
  const auto scales = site.attributes.get<float>("scales", {channels});
  rounding.bits = site.attributes.integer("input_bits", 7, 8);
  require(all_within(zeros, 0, 1 << rounding.bits), "its zeros are impossible");
  const Size padded = rounded_up(channels, kOutputBlock);
  site.builder.budget.spend(9. * padded + 12. * matrix.side(2)), site.builder.budget.pass_over(matrix.size);
  ranges = {rounding.bits, all_within(matrix, -64, 65) ? 64 : 128, !all_within(zeros, 0, 1),
            site.attributes.real("density")};
  std::vector<float> packed(2 * padded);
  for (Size i = 0; i < channels; ++i) packed[i] = scales[i], packed[padded + i] = zeros[i] + 0.5f;
  rounding.packed = site.builder.keep(std::move(packed));
}

Span<const uint8_t> Int8Layer::zero_points(Builder& builder, Size padded) const {
  std::vector<uint8_t> points(zeros.data, zeros.data + zeros.size);
  return points.resize(padded), builder.keep(std::move(points));
}

Value* Int8Layer::levels(Builder& builder, Value* x, Size channels) const {
  return builder.encode(x, builder.value(x->pixels, channels, Kind::kLevels), rounding);
}

}  // namespace tabconv
