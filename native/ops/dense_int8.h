// An int8 convolution or linear layer that multiplies every level. It takes the whole range of the format.
#pragma once

#include "operation.h"

namespace tabconv {

// kernels/products.h has the layout of the weights.
struct DenseInt8 {
  static constexpr const char* kName = "dense_int8";
  // Levels are multiplied where they lie, or are first copied into patches: for AMX, or widened to 16 bits.
  enum Form { kInPlace, kAmx, kWidened };

  Size run_length;  // each tap reads so many consecutive levels; in place, a multiple of Target::levels_at_once
  Size fitting;     // so many products fit in 16 bits
  Span<const int32_t> starts;          // of each output's sum, which undo the zero points
  Span<const uint8_t> padding;         // the zero points and a cache line more, unless no source is -1
  Span<const int32_t> first_channels;  // of each panel's run; empty without groups
  Form form = kInPlace;

  // The bytes of one output's weights.
  static constexpr Size depth_of(Form form, Size levels) {
    return form == kAmx ? rounded_up(levels, 64) : form == kWidened ? rounded_up(2 * levels, 4) : levels;
  }
};

namespace {
#ifdef TABCONV_KERNELS

struct DenseInt8Kernel : DenseInt8 {
  Work check(const Step& step) const {
    const Format& in = require_input(step, Kind::kLevels);
    const Size run = run_length, padded = rounded_up(step.outputs, kOutputBlock);
    const Size unit = form == kInPlace ? kTarget.levels_at_once() : 1, spare = form == kInPlace ? 7 : 0;
    require(run > 0 && run <= INT32_MAX / step.taps && run % unit == 0 && starts.size == padded, "a run is impossible");
    // The workspace has room for the rest of a run.
    require_sources(step, padding.size == in.channels + kCacheLine && run <= in.channels + spare ? -1 : 0,
                    in.pixels - blocks_of(run > spare ? run - spare : 1, in.channels) + 1);
    require(!first_channels.size || (form == kInPlace && first_channels.size == padded / kPanel &&
                                     all_within(first_channels, 0, in.channels + 8 - run)),
            "a group is outside the channels");
    require_weights(step, 1. * padded * depth_of(form, step.taps * run));
    Work work = by_blocks(step, 2 * run);
    return work.prepares_rows = form != kInPlace, work;
  }

  void run(const Step& step, Range range, Size block) const {
    constexpr Size kMostTogether = 48;
    alignas(64) float sums[kMostTogether][kOutputBlock];
    Products products = products_of(step, range, block);
    products.fetch_floats(step, range.begin, block);
    const Size count = range.end - range.begin, together = form == kAmx ? 2 * kAmxRows : kMostTogether;
    with_sums([&](auto sum) {
      for (Size p = 0; p < count; p += together) {
        const Size end = smaller(p + together, count);
        first_channels.size ? sum_groups(products, block, {p, end}, sums) : sum(products, Range{p, end}, sums);
        finish<Ints>(step, {range.begin + p, range.begin + end}, block, sums);
      }
    });
  }

  // Calls body(sum). That is sum(products, positions, out).
  template <typename Body>
  void with_sums(Body body) const {
    if (form == kAmx)
      return with_amx_registers([&](auto& amx) {
        body([&](Products& x, Range positions, BlockRows out) { sum_by_amx(amx, x, positions, out); });
      });
    body([&](Products& x, Range positions, BlockRows out) {
      form == kWidened ? x.sum_words(positions, out) : x.sum(positions, out);
    });
  }

  void sum_groups(const Products& whole, Size block, Range positions, BlockRows out) const {
    for (Size column = 0; column < whole.width; column += kPanel) {
      const Size first = first_channels.data[(block * kOutputBlock + column) / kPanel];
      Products own = whole;
      own.offset = first, own.weights += column * own.taps * own.run;
      own.starts += column, own.width = kPanel, own.floats = own.last_weights = 0;
      own.sum(positions, reinterpret_cast<BlockRows>(*out + column));
    }
  }

  Products products_of(const Step& step, Range range, Size block) const {
    const Size first = block * kOutputBlock, depth = depth_of(form, step.taps * run_length);
    const auto patches = form == kWidened ? patches_of<true> : patches_of<false>;
    const bool in_place = form == kInPlace;
    Products products{
        in_place ? addresses_of(step, range, padding.data) : patches(step, range, padding.data, run_length, depth),
        0,
        in_place ? step.taps : 1,
        in_place ? run_length : depth,
        step.weights.data + first * depth,
        starts.data + first,
        smaller(kOutputBlock, step.outputs - first),
        fitting};
    products.fetch_weights_after(kOutputBlock * depth);
    return products;
  }
};

TABCONV_REGISTER_KERNEL(DenseInt8);

#else

// Each `runs.span` of the taps share a run.
Packing int8_weights(const Int8Layer& layer, const Panels& panels, const Runs& runs, const DenseInt8& op,
                     const Target& target) {
  const Size span = runs.span, run = op.run_length, depth = op.depth_of(op.form, Size(runs.taps.size()) / span * run);
  const Size each = panels.each, outputs = panels.outputs, padded = rounded_up(outputs, kOutputBlock);
  const Size bytes = op.form == op.kWidened ? 2 : 1, less = op.form == op.kInPlace ? target.levels_less : 0;
  const auto fill = [=, taps = runs.taps, matrix = layer.matrix, zeros = layer.zeros](Packed& packed, const Machine&) {
    packed.integers.resize(padded);
    for (Size tap = 0; tap < Size(taps.size()); ++tap)
      for (Size i = 0; i < each; ++i) {
        const int8_t* from = matrix.data + (taps[tap] * each + i) * outputs;
        const Size start = tap / span * run + tap % span * panels.run;
        for (Size o = 0, channel = i; o < outputs; channel += each)
          for (const Size end = o + panels.outputs_of_a_group; o < end; ++o) {
            uint8_t* to =
                packed.bytes.get() + place_in_panels(o, bytes * (start + channel - panels.firsts[o / kPanel]), depth);
            to[bytes - 1] = from[o] >> 7, to[0] = from[o];
            packed.integers[o] += from[o] * (less - zeros[channel]);
          }
      }
  };
  return {layer.matrix.array, key_of("dense_int8", {op.form, span, run, less, layer.zeros.array->serial}, runs.taps),
          1. * padded * depth, fill};
}

constexpr Size kFewChannels = 8;  // so few make too short a run, and are copied into an image with its padding

Tensor dense_int8(Builder& builder, const Tensor& x, const Sweep& sweep, const Int8Layer& layer,
                  DenseInt8::Form form = DenseInt8::kInPlace) {
  const Size channels = x.shape[0];
  const Panels panels(channels, layer.matrix.side(1), layer.matrix.side(2));
  const bool is_grouped = panels.each < channels,
             is_padded = sweep.sources.reads() < 1. * sweep.sources.positions * sweep.sources.taps;
  const bool is_wide = channels > kFewChannels, by_taps = is_grouped || (is_wide && is_padded);
  const auto single_taps = [&] { return Runs(sweep.sources, 1, {}, builder.budget); };
  Runs runs = by_taps ? single_taps() : sweep.runs(builder.budget);
  if (!by_taps && is_wide && !runs.in_place()) runs = single_taps();
  const Size unit = form == DenseInt8::kInPlace ? builder.target.levels_at_once() : 1;
  DenseInt8 dense{rounded_up(runs.span * panels.run, unit), layer.ranges.fitting(), {}, {}, {}, form};
  require_terms(Size(runs.taps.size()) * panels.each, ((1 << layer.ranges.input_bits) - 1) * 128);
  auto [image, starts] = runs.span > 1 ? with_padding(builder, x.value, runs) : std::pair(x.value, runs.sources());
  if (runs.span == 1) dense.padding = layer.zero_points(builder, channels + kCacheLine);
  builder.need_scratch(Scratch::kStretches, 8. * kTile * starts.taps);
  if (form != DenseInt8::kInPlace)
    builder.need_scratch(Scratch::kLists,
                         kTile * (dense.depth_of(form, starts.taps * dense.run_length) + 3. * kCacheLine));
  if (is_grouped) dense.first_channels = builder.keep(panels.firsts);
  Draft& draft = builder.step(dense, layer.levels(builder, image, channels), std::move(starts), panels.outputs);
  builder.packer.add(
      int8_weights(layer, panels, runs, dense, builder.target), draft.step,
      [&draft](const Packed& packed) { draft.parameters<DenseInt8>().starts = span_of(packed.integers); });
  return summed(draft, sweep, panels.each);
}

#endif
}  // namespace
}  // namespace tabconv
