// An int8 convolution or linear layer whose inputs may be negative, so that zero is no level to skip.
#pragma once
#ifdef TABCONV_KERNELS

#include "kernels/tile.h"

namespace tabconv {
namespace {

// Each tap reads a run of consecutive levels, a multiple of 8. There is no padding. `weights`, within ±64, is
// [outputs / panel, taps, run / 4, panel, 4]. `integers` has each sum's start, which undoes the levels of zero.
struct DenseInt8 {
  enum { kRun };

  static Work check(const Step& step) {
    const Format& in = require_input(step, Kind::kLevels);
    const Size run = step.parameters[kRun], padded = rounded_up(step.outputs, kOutputBlock);
    require(run > 0 && run <= INT32_MAX && run % 8 == 0, "a run is impossible");
    require_sources(step, 0, in.pixels - blocks_of(run - 7, in.channels) + 1);  // the workspace has room for the rest
    require_weights(step, 1. * padded * step.taps * run, padded);
    require_terms(step.taps * run, 2 * kTopLevel * 64);
    return by_blocks(step, 2 * run);
  }

  static void run(const Step& step, Range range, Size block) {
    Tile tile(step, range, block);
    sum(step, tile, tile.values);
    finish<Ints>(step, range, block, tile.values);
  }

  static void sum(const Step& step, const Tile& tile, BlockRows out) {
    constexpr int kRows = kRegisters == 16 ? 3 : 4, kVectors = kRegisters / 8;
    if (tile.width < kOutputBlock) std::memset(out, 0, tile.count * sizeof *out);
    for (Size column = 0; column < tile.width; column += kVectors * kFloats) {
      Size p = 0;
      for (; p + kRows <= tile.count; p += kRows) multiply<kRows, kVectors>(step, tile, p, column, out);
      for (; p < tile.count; ++p) multiply<1, kVectors>(step, tile, p, column, out);
    }
  }

  template <int kRows, int kVectors>
  TABCONV_INLINE static void multiply(const Step& step, const Tile& tile, Size first, Size column, BlockRows out) {
    const Size run = step.parameters[kRun], panel_bytes = step.taps * run * kPanel, output = tile.first + column;
    const uint8_t* weights = step.weights.data + output / kPanel * panel_bytes + output % kPanel * 4;
    Ints sums[kRows][kVectors];
    TABCONV_UNROLLED_FOR (int row = 0; row < kRows; ++row)
      TABCONV_UNROLLED_FOR (int j = 0; j < kVectors; ++j)
        sums[row][j] = load<Ints>(step.integers.data + output + j * kFloats);
    for (Size tap = 0; tap < step.taps; ++tap) {
      const uint8_t* x[kRows];
      TABCONV_UNROLLED_FOR (int row = 0; row < kRows; ++row) x[row] = tile.within<uint8_t>(first + row, tap);
      for (Size i = 0; i < run; i += 8, weights += 8 * kPanel) {
        Bytes w[kVectors][2];
        TABCONV_UNROLLED_FOR (int j = 0; j < 2 * kVectors; ++j)
          w[j / 2][j % 2] = load<Bytes>(weights + j / 2 * kFloats / kPanel * panel_bytes +
                                        (j % 2 * kPanel + j / 2 * kFloats % kPanel) * 4);
        TABCONV_UNROLLED_FOR (int row = 0; row < kRows; ++row) {
          const Bytes levels[2] = {(Bytes)(Ints{} + load<int32_t>(x[row] + i)),
                                   (Bytes)(Ints{} + load<int32_t>(x[row] + i + 4))};
          TABCONV_UNROLLED_FOR (int j = 0; j < kVectors; ++j) add_eight_products(sums[row][j], levels, w[j]);
        }
      }
    }
    TABCONV_UNROLLED_FOR (int row = 0; row < kRows; ++row)
      TABCONV_UNROLLED_FOR (int j = 0; j < kVectors; ++j) store(out[first + row] + column + j * kFloats, sums[row][j]);
  }
};

TABCONV_REGISTER(Operation, "dense_int8", DenseInt8::check, DenseInt8::run);

}  // namespace
}  // namespace tabconv

#else

#include "graph/weighted.h"

namespace tabconv {
namespace {

Packing int8_weights(View<int8_t> matrix, View<uint8_t> zeros, const Runs& runs) {
  const Size channels = matrix.side(1), outputs = matrix.side(2), padded = rounded_up(outputs, kOutputBlock),
             span = runs.span;
  const Size run = rounded_up(span * channels, 8), depth = Size(runs.taps.size()) / span * run;
  const auto fill = [=, taps = runs.taps](Packed& packed, const Machine&) {
    std::vector<Size> starts(padded);
    for (Size tap = 0; tap < Size(taps.size()); ++tap)
      for (Size channel = 0; channel < channels; ++channel) {
        const Size place = tap / span * run + tap % span * channels + channel;
        const int8_t* from = matrix.data + (taps[tap] * channels + channel) * outputs;
        uint8_t* to = packed.bytes.get() + place / 4 * 4 * kPanel + place % 4;
        for (Size o = 0; o < outputs; ++o)
          to[o / kPanel * depth * kPanel + o % kPanel * 4] = from[o], starts[o] -= from[o] * zeros[channel];
      }
    packed.integers.assign(starts.begin(), starts.end());
  };
  return {matrix.array, key_of("dense_int8", {span, zeros.array->serial}, runs.taps), 1. * padded * depth, fill};
}

Tensor dense_int8(Builder& builder, const Tensor& x, const Sweep& sweep, const Int8Layer& layer) {
  builder.budget.spend(layer.matrix.size);
  require(all_within(layer.matrix, -64, 65), "its weights are too large for signed inputs");
  const Runs runs = sweep.runs(builder.budget);
  auto [image, starts] = with_padding(builder, x.value, runs);
  Value* levels = layer.levels(builder, image, x.shape[0]);
  Draft& draft = builder.step("dense_int8", levels, std::move(starts), layer.matrix.side(2));
  draft.step.parameters[0] = rounded_up(runs.span * x.shape[0], 8);
  builder.packer.add(int8_weights(layer.matrix, layer.zeros, runs), draft.step);
  return summed(draft, sweep, x.shape[0]);
}

}  // namespace
}  // namespace tabconv

#endif
