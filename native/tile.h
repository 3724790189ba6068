// The part of a step's output that one call computes.
#pragma once

#include "simd.h"

namespace tabconv {
namespace {

struct Tile {
  Range range;        // of images × positions
  Size count, block;  // positions in it; which block of outputs
  Size first, width;  // that block's outputs
  Size origin[kTile];             // the first input pixel of each position's image
  const int32_t* sources[kTile];  // each position's taps
  alignas(64) float values[kTile][kOutputBlock];

  Tile(const Step& step, Range range, Size block)
      : range(range), count(range.end - range.begin), block(block), first(block * kOutputBlock),
        width(smaller(kOutputBlock, step.outputs - first)) {
    Size image = range.begin / step.positions, position = range.begin % step.positions;
    for (Size p = 0; p < count; ++p) {
      origin[p] = image * step.pixels;
      sources[p] = step.sources + position * step.taps;
      if (++position == step.positions) position = 0, ++image;
    }
  }

  // The input pixel that one tap reads at one position, or null in the padding.
  template <typename T>
  const T* under(const Step& step, Size p, Size tap) const {
    const Size pixel = sources[p][tap];
    return pixel < 0 ? nullptr : static_cast<const T*>(step.input) + (origin[p] + pixel) * step.channels;
  }

  // Calls body(width), with a constant for a whole block so that its loops need no remainder.
  template <typename Body>
  __attribute__((always_inline)) void across(Body body) const {
    width == kOutputBlock ? body(kOutputBlock) : body(width);
  }
};

#define TABCONV_INLINE __attribute__((always_inline))

}  // namespace
}  // namespace tabconv
