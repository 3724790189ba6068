// The largest of some pixels.
#pragma once

#include "kernels/tile.h"

namespace tabconv {
namespace {

struct MaxPool {
  static constexpr const char* kName = "max_pool";

  static Work check(const Step& step) { return check_channelwise(step, 0); }

  static void run(const Step& step, Range range, Size block) {
    Tile tile(step, range, block);
    // A NaN must survive, as in PyTorch: `larger` keeps an old one, and all bits set is a new one.
    tile.reduce(step.taps, -__builtin_inff(),
                [](Floats top, Floats x, Size, Size, int) { return (Floats)((Ints)larger(x, top) | (x != x)); });
    finish(step, range, block, tile.values);
  }
};

}  // namespace
}  // namespace tabconv
