// A float32 convolution or linear layer, with or without groups.
#pragma once

#include "kernels/tile.h"

namespace tabconv {
namespace {

// Each tap reads a run of consecutive values, which may span several pixels. There is no padding.
// `weights` is floats [outputs / panel, taps, run, panel]. With groups, `integers` has each panel's first channel.
struct Dense {
  static constexpr const char* kName = "dense";
  enum { kRun };

  static Work check(const Step& step) {
    const Format& in = require_input(step, Kind::kFloats);
    const Size run = step.parameters[kRun], padded = rounded_up(step.outputs, kOutputBlock);
    require(run > 0 && run <= INT32_MAX && all_within(step.integers, 0, in.channels - run + 1), "a run is impossible");
    require_sources(step, 0, in.pixels - blocks_of(run, in.channels) + 1);
    require_weights(step, 4. * padded * step.taps * run, step.integers.size ? padded / kPanel : 0);
    return by_blocks(step, 4 * run);
  }

  static void run(const Step& step, Range range, Size block) {
    constexpr int kWide = kRegisters / 8, kNarrow = kWide * kFloats > kPanel ? kPanel / kFloats : kWide;
    Tile tile(step, range, block);
    if (tile.width < kOutputBlock) std::memset(tile.values, 0, tile.count * sizeof tile.values[0]);
    if (step.integers.size) multiply<6, kNarrow>(step, tile);
    else tile.count < 3 ? multiply<1, kBlockVectors>(step, tile) : multiply<6, kWide>(step, tile);
    finish(step, range, block, tile.values);
  }

  // So many positions by so many vectors of outputs fill the registers.
  template <int kRows, int kVectors>
  static void multiply(const Step& step, Tile& tile) {
    const Size run = step.parameters[kRun], depth = step.taps * run;
    for (Size column = 0; column < tile.width; column += kVectors * kFloats) {
      const Size output = tile.first + column, channel = step.integers.size ? step.integers.data[output / kPanel] : 0;
      for (Size first = 0; first < tile.count; first += kRows) {
        const float* weights = float_weights(step) + output / kPanel * depth * kPanel + output % kPanel;
        Floats sums[kRows][kVectors];
        TABCONV_UNROLL for (int row = 0; row < kRows; ++row)
          TABCONV_UNROLL for (int j = 0; j < kVectors; ++j) sums[row][j] = Floats{};
        for (Size tap = 0; tap < step.taps; ++tap) {
          const float* x[kRows];
          TABCONV_UNROLL for (int row = 0; row < kRows; ++row) x[row] = tile.within<float>(smaller(first + row, tile.count - 1), tap) + channel;
          for (Size i = 0; i < run; ++i, weights += kPanel) {
            Floats w[kVectors];
            TABCONV_UNROLL for (int j = 0; j < kVectors; ++j) w[j] = load<Floats>(weights + j * kFloats / kPanel * depth * kPanel + j * kFloats % kPanel);
            TABCONV_UNROLL for (int row = 0; row < kRows; ++row)
              TABCONV_UNROLL for (int j = 0; j < kVectors; ++j) sums[row][j] = multiply_add(splat(x[row][i]), w[j], sums[row][j]);
          }
        }
        TABCONV_UNROLL for (int row = 0; row < kRows; ++row)
          TABCONV_UNROLL for (int j = 0; j < kVectors; ++j)
            if (first + row < tile.count) store(tile.values[first + row] + column + j * kFloats, sums[row][j]);
      }
    }
  }
};

}  // namespace
}  // namespace tabconv
