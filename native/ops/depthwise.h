// A float32 convolution of each channel on its own.
#pragma once

#include "kernels/tile.h"

namespace tabconv {
namespace {

// `weights` is floats [outputs / block, taps, block].
struct Depthwise {
  static constexpr const char* kName = "depthwise";

  static Work check(const Step& step) { return check_channelwise(step, 1. * rounded_up(step.outputs, kOutputBlock) * step.taps); }

  static void run(const Step& step, Range range, Size block) {
    Tile tile(step, range, block);
    const float* weights = float_weights(step) + tile.first * step.taps;
    tile.reduce(step.taps, 0, [&](Floats sum, Floats x, Size, Size tap, int j) {
      return multiply_add(x, load<Floats>(weights + tap * kOutputBlock + j * kFloats), sum);
    });
    finish(step, range, block, tile.values);
  }
};

}  // namespace
}  // namespace tabconv
