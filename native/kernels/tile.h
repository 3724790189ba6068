// The part of a step's output that one call computes.
#pragma once

#include "kernels/epilogue.h"
#include "runtime/checks.h"

namespace tabconv {
namespace {

struct Tile {
  Size count, block;  // positions in it; which block of outputs
  Size first, width;  // that block's outputs
  const void* input;  // the step's first
  Size channels;
  Size origin[kTile];             // the first input pixel of each position's image
  const int32_t* sources[kTile];  // each position's taps
  alignas(64) float values[kTile][kOutputBlock];

  Tile(const Step& step, Range range, Size block)
      : count(range.end - range.begin),
        block(block),
        first(block * kOutputBlock),
        width(smaller(kOutputBlock, step.outputs - first)),
        input(step.inputs.data[0].data),
        channels(step.inputs.data[0].format.channels) {
    Size image = range.begin / step.positions, position = range.begin % step.positions;
    for (Size p = 0; p < count; ++p) {
      origin[p] = image * step.inputs.data[0].format.pixels;
      sources[p] = step.sources.data + position * step.taps;
      if (++position == step.positions) position = 0, ++image;
    }
  }

  // The input pixel that one tap reads at one position.
  template <typename T>
  const T* within(Size p, Size tap) const {
    return static_cast<const T*>(input) + (origin[p] + sources[p][tap]) * channels;
  }

  // The same, or null in the padding.
  template <typename T>
  const T* under(Size p, Size tap) const {
    return sources[p][tap] < 0 ? nullptr : within<T>(p, tap);
  }

  // Calls body(width), with a constant for a whole block so that its loops need no remainder.
  template <typename Body>
  TABCONV_INLINE void across(Body body) const {
    width == kOutputBlock ? body(kOutputBlock) : body(width);
  }

  // Each channel on its own: combine(so far, input, p, tap, vector) for the taps that see the image.
  template <typename Combine>
  TABCONV_INLINE void reduce(Size taps, float start, Combine combine) {
    across([&](Size outputs) TABCONV_INLINE {
      for (Size p = 0; p < count; ++p) {
        Floats reduced[kBlockVectors];
        TABCONV_UNROLLED_FOR (Floats& vector : reduced) vector = splat(start);
        for (Size tap = 0; tap < taps; ++tap)
          if (const float* x = under<float>(p, tap))
            TABCONV_UNROLLED_FOR (int j = 0; j < kBlockVectors; ++j)
              if (j * kFloats < outputs)
                reduced[j] = combine(reduced[j], load_within(x + first, j, outputs), p, tap, j);
        TABCONV_UNROLLED_FOR (int j = 0; j < kBlockVectors; ++j) store(values[p] + j * kFloats, reduced[j]);
      }
    });
  }
};

// The checks of an operation that treats each channel on its own.
Work check_channelwise(const Step& step, double weights) {
  const Format& in = require_input(step, Kind::kFloats);
  require(in.channels == step.outputs, "the outputs do not match the channels");
  require_sources(step, -1, in.pixels), require_weights(step, 4 * weights);
  return by_blocks(step, 4);
}

inline const float* float_weights(const Step& step) { return reinterpret_cast<const float*>(step.weights.data); }

}  // namespace
}  // namespace tabconv
