// A weighted sum of some pixels: average pooling and interpolation.
#pragma once

#include "kernels/tile.h"

namespace tabconv {
namespace {

// `weights` is floats [positions, taps].
struct Blend {
  static constexpr const char* kName = "blend";

  static Work check(const Step& step) { return check_channelwise(step, 1. * step.positions * step.taps); }

  static void run(const Step& step, Range range, Size block) {
    Tile tile(step, range, block);
    tile.reduce(step.taps, 0, [&](Floats sum, Floats x, Size p, Size tap, int) {
      return multiply_add(x, splat(float_weights(step)[tile.sources[p] - step.sources.data + tap]), sum);
    });
    finish(step, range, block, tile.values);
  }
};

}  // namespace
}  // namespace tabconv
