// An int8 convolution or linear layer that multiplies every level. It takes the whole range of the format.
#pragma once

#include "operation.h"

namespace tabconv {

// kernels/products.h has the layout of the weights.
struct DenseInt8 {
  static constexpr const char* kName = "dense_int8";
  Size run_length;              // each tap reads so many consecutive levels, a multiple of Target::levels_at_once
  Size fitting;                 // so many products fit in 16 bits
  Span<const int32_t> starts;   // of each output's sum, which undo the zero points
  Span<const uint8_t> padding;  // the zero points and 8 bytes more, unless no source is -1
  Span<const int32_t> first_channels;  // of each panel's run; empty without groups
};

namespace {
#ifdef TABCONV_KERNELS

struct DenseInt8Kernel : DenseInt8 {
  static constexpr Size kFinishedTogether = 48;

  Work check(const Step& step) const {
    const Format& in = require_input(step, Kind::kLevels);
    const Size run = run_length, padded = rounded_up(step.outputs, kOutputBlock), unit = kTarget.levels_at_once();
    require(run > 0 && run <= INT32_MAX && run % unit == 0 && starts.size == padded, "a run is impossible");
    // The workspace has room for the rest of a run.
    require_sources(step, padding.size == in.channels + 8 && run < padding.size ? -1 : 0,
                    in.pixels - blocks_of(run > 7 ? run - 7 : 1, in.channels) + 1);
    require(!first_channels.size ||
                (first_channels.size == padded / kPanel && all_within(first_channels, 0, in.channels + 8 - run)),
            "a group is outside the channels");
    require_weights(step, 1. * padded * step.taps * run);
    return by_blocks(step, 2 * run);
  }

  void run(const Step& step, Range range, Size block) const {
    alignas(64) float sums[kFinishedTogether][kOutputBlock];
    Products products = products_of(step, range, block);
    products.fetch_floats(step, range.begin, block);
    for (Size p = 0, count = range.end - range.begin; p < count; p += kFinishedTogether) {
      const Size end = smaller(p + kFinishedTogether, count);
      first_channels.size ? sum_groups(products, block, {p, end}, sums) : products.sum({p, end}, sums);
      finish<Ints>(step, {range.begin + p, range.begin + end}, block, sums);
    }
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
    const Size first = block * kOutputBlock, block_bytes = kOutputBlock * step.taps * run_length;
    Products products{addresses_of(step, range, padding.data),
                      0,
                      step.taps,
                      run_length,
                      step.weights.data + block * block_bytes,
                      starts.data + first,
                      smaller(kOutputBlock, step.outputs - first),
                      fitting};
    products.fetch_weights_after(block_bytes);
    return products;
  }
};

TABCONV_REGISTER_KERNEL(DenseInt8);

#else

// Each `runs.span` of the taps share a run of this length.
Packing int8_weights(const Int8Layer& layer, const Panels& panels, const Runs& runs, Size run, const Target& target) {
  const Size span = runs.span, depth = Size(runs.taps.size()) / span * run, less = target.levels_less;
  const Size each = panels.each, outputs = panels.outputs, padded = rounded_up(outputs, kOutputBlock);
  const auto fill = [=, taps = runs.taps, matrix = layer.matrix, zeros = layer.zeros](Packed& packed, const Machine&) {
    packed.integers.resize(padded);
    for (Size tap = 0; tap < Size(taps.size()); ++tap)
      for (Size i = 0; i < each; ++i) {
        const int8_t* from = matrix.data + (taps[tap] * each + i) * outputs;
        const Size start = tap / span * run + tap % span * panels.run;
        for (Size o = 0, channel = i; o < outputs; channel += each)
          for (const Size end = o + panels.outputs_of_a_group; o < end; ++o) {
            packed.bytes.get()[place_in_panels(o, start + channel - panels.firsts[o / kPanel], depth)] = from[o];
            packed.integers[o] += from[o] * (less - zeros[channel]);
          }
      }
  };
  return {layer.matrix.array, key_of("dense_int8", {span, run, less, layer.zeros.array->serial}, runs.taps),
          1. * padded * depth, fill};
}

constexpr Size kFewChannels = 8;  // so few make too short a run, and are copied into an image with its padding

Tensor dense_int8(Builder& builder, const Tensor& x, const Sweep& sweep, const Int8Layer& layer) {
  const Size channels = x.shape[0];
  const Panels panels(channels, layer.matrix.side(1), layer.matrix.side(2));
  const bool is_grouped = panels.each < channels,
             is_padded = sweep.sources.reads() < 1. * sweep.sources.positions * sweep.sources.taps;
  const bool is_wide = channels > kFewChannels, by_taps = is_grouped || (is_wide && is_padded);
  const auto single_taps = [&] { return Runs(sweep.sources, 1, {}, builder.budget); };
  Runs runs = by_taps ? single_taps() : sweep.runs(builder.budget);
  if (!by_taps && is_wide && !runs.in_place()) runs = single_taps();
  DenseInt8 dense{
      rounded_up(runs.span * panels.run, builder.target.levels_at_once()), layer.ranges.fitting(), {}, {}, {}};
  require_terms(Size(runs.taps.size()) * panels.each, ((1 << layer.ranges.input_bits) - 1) * 128);
  auto [image, starts] = runs.span > 1 ? with_padding(builder, x.value, runs) : std::pair(x.value, runs.sources());
  if (runs.span == 1) dense.padding = layer.zero_points(builder, channels + 8);
  builder.need_scratch(Scratch::kStretches, 8. * kTile * starts.taps);
  if (is_grouped) dense.first_channels = builder.keep(panels.firsts);
  Draft& draft = builder.step(dense, layer.levels(builder, image, channels), std::move(starts), panels.outputs);
  builder.packer.add(
      int8_weights(layer, panels, runs, dense.run_length, builder.target), draft.step,
      [&draft](const Packed& packed) { draft.parameters<DenseInt8>().starts = span_of(packed.integers); });
  return summed(draft, sweep, panels.each);
}

#endif
}  // namespace
}  // namespace tabconv
