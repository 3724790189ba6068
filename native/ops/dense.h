// A float32 convolution or linear layer, with or without groups.
#pragma once

#include "operation.h"
#include "ops/depthwise.h"

namespace tabconv {

// There is no padding. `weights` is floats [outputs / panel, taps, run, panel].
struct Dense {
  static constexpr const char* kName = "dense";
  Size run_length;                     // each tap reads so many consecutive values, which may span several pixels
  Span<const int32_t> first_channels;  // of each panel's run; empty without groups
};

namespace {
#ifdef TABCONV_KERNELS

struct DenseKernel : Dense {
  Work check(const Step& step) const {
    const Format& in = require_input(step, Kind::kFloats);
    const Size run = run_length, padded = rounded_up(step.outputs, kOutputBlock);
    require(run > 0 && run <= INT32_MAX && all_within(first_channels, 0, in.channels - run + 1) &&
                (!first_channels.size || first_channels.size == padded / kPanel),
            "a run is impossible");
    require_sources(step, 0, in.pixels - blocks_of(run, in.channels) + 1);
    require_weights(step, 4. * padded * step.taps * run);
    return by_blocks(step, 4 * run);
  }

  void run(const Step& step, Range range, Size block) const {
    constexpr int kWide = kRegisters / 8, kNarrow = kWide * kFloats > kPanel ? kPanel / kFloats : kWide;
    Tile tile(step, range, block);
    if (tile.width < kOutputBlock) std::memset(tile.values, 0, tile.count * sizeof tile.values[0]);
    if (first_channels.size) multiply<6, kNarrow>(step, tile);
    else tile.count < 3 ? multiply<1, kBlockVectors>(step, tile) : multiply<6, kWide>(step, tile);
    finish(step, range, block, tile.values);
  }

  // So many positions by so many vectors of outputs fill the registers.
  template <int kRows, int kVectors>
  void multiply(const Step& step, Tile& tile) const {
    const Size run = run_length, depth = step.taps * run;
    for (Size column = 0; column < tile.width; column += kVectors * kFloats) {
      const Size output = tile.first + column, channel = first_channels.size ? first_channels.data[output / kPanel] : 0;
      for (Size first = 0; first < tile.count; first += kRows) {
        const float* weights = float_weights(step) + output / kPanel * depth * kPanel + output % kPanel;
        Floats sums[kRows][kVectors];
        TABCONV_UNROLLED_FOR (int row = 0; row < kRows; ++row)
          TABCONV_UNROLLED_FOR (int j = 0; j < kVectors; ++j) sums[row][j] = Floats{};
        for (Size tap = 0; tap < step.taps; ++tap) {
          const float* x[kRows];
          TABCONV_UNROLLED_FOR (int row = 0; row < kRows; ++row)
            x[row] = tile.within<float>(smaller(first + row, tile.count - 1), tap) + channel;
          for (Size i = 0; i < run; ++i, weights += kPanel) {
            Floats w[kVectors];
            TABCONV_UNROLLED_FOR (int j = 0; j < kVectors; ++j)
              w[j] = load<Floats>(weights + j * kFloats / kPanel * depth * kPanel + j * kFloats % kPanel);
            TABCONV_UNROLLED_FOR (int row = 0; row < kRows; ++row)
              TABCONV_UNROLLED_FOR (int j = 0; j < kVectors; ++j)
                sums[row][j] = multiply_add(splat(x[row][i]), w[j], sums[row][j]);
          }
        }
        TABCONV_UNROLLED_FOR (int row = 0; row < kRows; ++row)
          TABCONV_UNROLLED_FOR (int j = 0; j < kVectors; ++j)
            if (first + row < tile.count) store(tile.values[first + row] + column + j * kFloats, sums[row][j]);
      }
    }
  }
};

TABCONV_REGISTER_KERNEL(Dense);

#else

// From [C_out, C_in / groups, taps].
Packing dense_weights(View<float> weight, const Panels& panels, const Runs& runs) {
  const Size depth = Size(runs.taps.size()) * panels.run;
  const auto fill = [=, taps = runs.taps](Packed& packed, const Machine&) {
    for (Size o = 0; o < panels.outputs; ++o) {
      const Size first = panels.first_channel_of(o) - panels.firsts[o / kPanel];
      float* to = reinterpret_cast<float*>(packed.bytes.get()) + (o / kPanel * depth + first) * kPanel + o % kPanel;
      for (Size tap = 0; tap < Size(taps.size()); ++tap)
        for (Size i = 0; i < panels.each; ++i)
          to[(tap * panels.run + i) * kPanel] = weight[(o * panels.each + i) * weight.side(2) + taps[tap]];
    }
  };
  return {weight.array, key_of("dense", {panels.outputs_of_a_group}, runs.taps),
          4. * panels.firsts.size() * kPanel * depth, fill};
}

Tensor convolution(const Site& site, const Tensor& x) {
  Builder& builder = site.builder;
  const Sweep sweep = windowed(site, x);
  const auto weight = site.attributes.get<float>("weight", {kAny, kAny, sweep.sources.taps});
  const Size channels = x.shape[0], outputs = weight.side(0), each = weight.side(1);
  if (each == 1 && channels > 1 && outputs == channels) return depthwise(builder, x, sweep, weight);
  const Panels panels(channels, each, outputs);
  const Runs runs = sweep.runs(builder.budget);
  auto [padded, starts] = with_padding(builder, x.value, runs);
  if (each < channels) {  // a group's channels are consecutive only within a pixel
    starts.axes.push_back(Axis::counting(1, runs.span));
    starts = Sources(std::move(starts.axes));
  }
  const Dense dense =
      each < channels ? Dense{panels.run, builder.keep(panels.firsts)} : Dense{runs.span * channels, {}};
  Draft& draft = builder.step(dense, padded, std::move(starts), outputs);
  builder.packer.add(dense_weights(weight, panels, runs), draft.step);
  return summed(draft, sweep, each);
}

TABCONV_REGISTER(Rule, "convolution", convolution);

#endif
}  // namespace
}  // namespace tabconv
