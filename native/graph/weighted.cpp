// Convolutions and linear layers in each of their forms: float32, int8 and tables.
#include <algorithm>

#include "graph/packing.h"
#include "graph/rules.h"
#include "runtime/checks.h"

namespace tabconv {
namespace {

Tensor summed(Draft& draft, Shape shape, const Sources& sources, Size channels) {
  const auto live = std::count_if(sources.pixels.begin(), sources.pixels.end(), [](int32_t pixel) { return pixel >= 0; });
  draft.label.terms = 1. * live * channels * draft.step.outputs, shape[0] = draft.step.outputs;
  return {draft.output, shape};
}

// An image in which each run is consecutive pixels, and the first of each.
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

Draft& listing(Builder& builder, const char* operation, Value* x, const Runs& runs, const Slicing& slicing, Size outputs) {
  builder.budget.require_room(10. * runs.lines.size() * slicing.chunks * slicing.chunk + 48. * runs.starts.pixels.size());  // a thread's lists
  Draft& draft = builder.step(operation, x, runs.starts, outputs);
  std::copy_n(std::data({slicing.chunk, runs.span, runs.line, slicing.row_blocks}), kParameters, draft.step.parameters);
  draft.step.lines = builder.keep(runs.lines);
  return draft;
}

// Each value stays within its group of so many.
View<int32_t> checked_order(View<int32_t> order, Size group) {
  for (Size i = 0; i < order.size; ++i) require(order[i] >= 0 && order[i] < order.size && order[i] / group == i / group, "an order leaves its block");
  return order;
}

Tensor encoded(const Site& site, const Tensor& x, Size s, Size k, View<int32_t> order, Encoding encoding) {
  std::vector<int32_t> places(order.data, order.data + order.size);
  for (int32_t& place : places) place %= kOutputBlock;
  if (order) encoding.order = site.builder.keep(std::move(places));
  Shape shape = x.shape;
  shape[0] = s;
  return {site.builder.encode(x.value, site.builder.value(x.value->pixels, s, Kind::kCodes, k), encoding), shape};
}

View<int32_t> order_of_subvectors(const Site& site, const Tensor& x, Size s, Size v) {
  require(v <= kMaxNarrowV && s * v == x.shape[0], "its subspaces do not fit its input");
  site.builder.budget.spend(12. * s * v);
  return checked_order(site.attributes.optional<int32_t>("order", {s * v}), kOutputBlock);
}

Tensor looked_up(const Site& site, const Tensor& x, const Shape& shape, const Sources& sources, Size width, const Window& last) {
  Builder& builder = site.builder;
  const Size s = x.shape[0], k = x.value->k;
  const bool free_zero = site.attributes.flag("free_zero");
  if (site.attributes.count("float_table")) {
    const auto table = site.attributes.get<float>("float_table", {sources.taps, s, k, kAny});
    Draft& draft = builder.step("lookup_float", x.value, sources, table.side(3));
    draft.step.weights = {reinterpret_cast<const uint8_t*>(table.data), 4 * table.size}, draft.step.parameters[0] = free_zero;
    return summed(draft, shape, sources, s);
  }
  const Table table(site.attributes, sources.taps, s, k);
  builder.budget.spend(5. * table.taps * rounded_up(table.outputs, kOutputBlock));  // one prototype's rows, and the floors
  if (!free_zero) {
    Draft& draft = builder.step("lookup_bytes", x.value, sources, table.outputs);
    builder.packer.add(byte_table(table), draft.step);
    return summed(draft, shape, sources, s);
  }
  const Runs runs(sources, width, last, builder.budget);
  const Slicing slicing(runs, s, table.outputs, k);
  builder.budget.require_room(1. * table.taps * s * k * table.outputs);  // the taps that are left out are computed too
  Draft& draft = listing(builder, "lookup_sparse", x.value, runs, slicing, table.outputs);
  builder.packer.add(sparse_table(table, slicing), draft.step);
  return summed(draft, shape, sources, s);
}

}  // namespace

Tensor rules::convolution(const Site& site, const Tensor& x) {
  Builder& builder = site.builder;
  const Sweep sweep(site, x);
  const auto weight = site.attributes.get<float>("weight", {kAny, kAny, sweep.sources.taps});
  const Size channels = x.shape[0], outputs = weight.side(0), each = weight.side(1);
  if (each == 1 && channels > 1 && outputs == channels) {
    Draft& draft = builder.step("depthwise", x.value, sweep.sources, outputs);
    builder.packer.add(depthwise_weights(weight), draft.step);
    return summed(draft, sweep.shape, sweep.sources, 1);
  }
  const Panels panels(channels, each, outputs);
  const Runs runs(sweep.sources, sweep.width(), sweep.last(), builder.budget);
  auto [padded, starts] = with_padding(builder, x.value, runs);
  if (each < channels) {  // a group's channels are consecutive only within a pixel
    Sources pixels(starts.positions, starts.taps * runs.span, builder.budget);
    for (Size i = 0; i < Size(pixels.pixels.size()); ++i) pixels.pixels[i] = static_cast<int32_t>(starts.pixels[i / runs.span] + i % runs.span);
    starts = std::move(pixels);
  }
  Draft& draft = builder.step("dense", padded, std::move(starts), outputs);
  draft.step.parameters[0] = each < channels ? panels.run : runs.span * channels;
  if (each < channels) draft.step.integers = builder.keep(panels.firsts);
  builder.packer.add(dense_weights(weight, panels, runs), draft.step);
  return summed(draft, sweep.shape, sweep.sources, each);
}

Tensor rules::int8(const Site& site, const Tensor& x) {
  Builder& builder = site.builder;
  const Sweep sweep(site, x);
  const Size channels = x.shape[0], padded = rounded_up(channels, kOutputBlock);
  const auto matrix = site.attributes.get<int8_t>("matrix", {sweep.sources.taps, channels, kAny});
  const auto scales = site.attributes.get<float>("scales", {channels});
  const auto zeros = site.attributes.get<uint8_t>("zeros", {channels});
  require(all_within(zeros, 0, kTopLevel + 1), "its zeros are impossible");
  builder.budget.spend(9. * padded + 12. * matrix.side(2));
  std::vector<float> ranges(2 * padded);
  for (Size i = 0; i < channels; ++i) ranges[i] = scales[i], ranges[padded + i] = zeros[i] + 0.5f;
  const Encoding rounding{{}, builder.keep(std::move(ranges)), {}, {}};
  const auto levels = [&](Value* from, Size width) { return builder.encode(from, builder.value(from->pixels, width, Kind::kLevels), rounding); };

  const Runs runs(sweep.sources, sweep.width(), sweep.last(), builder.budget);
  if (!all_within(zeros, 0, 1)) {
    require(all_within(matrix, -64, 65), "its weights are too large for signed inputs");
    auto [image, starts] = with_padding(builder, x.value, runs);
    Draft& draft = builder.step("dense_int8", levels(image, channels), std::move(starts), matrix.side(2));
    draft.step.parameters[0] = rounded_up(runs.span * channels, 8);
    builder.packer.add(int8_weights(matrix, zeros, runs), draft.step);
    return summed(draft, sweep.shape, sweep.sources, channels);
  }
  constexpr Size kPairedWithin = 16;
  const auto order = checked_order(site.attributes.get<int32_t>("order", {channels}), kPairedWithin);
  std::vector<uint8_t> pairing(rounded_up(channels, kPairedWithin));
  for (Size i = 0; i < Size(pairing.size()); ++i) pairing[i] = (i < channels ? order[i] : i) % kPairedWithin;
  const Slicing slicing(runs, blocks_of(channels, 2), matrix.side(2));
  Draft& draft = listing(builder, "sparse_int8", levels(x.value, rounded_up(channels, 2)), runs, slicing, matrix.side(2));
  draft.step.order = builder.keep(std::move(pairing));
  builder.packer.add(paired_weights(matrix, order, slicing), draft.step);
  return summed(draft, sweep.shape, sweep.sources, channels);
}

Tensor rules::nearest(const Site& site, const Tensor& x) {
  const auto directions = site.attributes.get<float>("directions", {kAny, kAny, kAny});
  const Size s = directions.side(0), k = directions.side(1), v = directions.side(2);
  const auto offsets = site.attributes.get<float>("offsets", {s, k});
  const auto order = order_of_subvectors(site, x, s, v);
  require(k <= kMaxK, "the number of codes is impossible");
  site.builder.budget.spend(4. * blocks_of(s, panel_subspaces(v)) * k * (1 + v) * kPanel);
  return encoded(site, x, s, k, order, {{}, site.builder.keep(packed_prototypes(directions.data, offsets.data, s, k, v)), {}, {}});
}

Tensor rules::grid(const Site& site, const Tensor& x) {
  const auto scales = site.attributes.get<float>("scales", {kAny, kAny});
  const Size s = scales.side(0), v = scales.side(1);
  const auto offsets = site.attributes.get<float>("offsets", {s, v});
  const auto order = order_of_subvectors(site, x, s, v);
  const Size bits = site.attributes.integer("bits", 1, kMaxCellBits / v), k = site.attributes.integer("k", 1, 256);
  const auto cells = site.attributes.get<uint8_t>("cells", {s, Size{1} << bits * v});
  return encoded(site, x, s, k, order, {{}, site.builder.keep(packed_grid(scales.data, offsets.data, s * v, order.data)), {}, cells, bits});
}

Tensor rules::lookup(const Site& site, const Tensor& x) {
  const auto given = site.attributes.optional<int32_t>("sources", {kAny, kAny});
  if (!given) {
    const Sweep sweep(site, x);
    return looked_up(site, x, sweep.shape, sweep.sources, sweep.width(), sweep.last());
  }
  require(all_within(given, -1, x.value->pixels), "a source is outside the image");
  Sources sources(given.side(0), given.side(1), site.builder.budget);
  sources.pixels.assign(given.data, given.data + given.size);
  return looked_up(site, x, {0, sources.positions}, sources, 1, {});
}

}  // namespace tabconv
