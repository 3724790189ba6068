// A copy, a max pool or a concatenation of levels. Rounding keeps the order of values and treats each on its own, so it
// may as well come first, and the step then moves a quarter of the bytes. graph/levels.cpp decides where.
#pragma once

#include "operation.h"

namespace tabconv {

// It has no epilogue, and writes the levels of its one encoding.
struct MoveLevels {
  static constexpr const char* kName = "move_levels";
  Span<const int32_t> ranges;   // [inputs, 2]: the first channel to take from each, and how many
  Span<const uint8_t> padding;  // the levels of a source of -1, and a block more
};

namespace {
#ifdef TABCONV_KERNELS

struct MoveLevelsKernel : MoveLevels {
  Work check(const Step& step) const {
    require(step.encodings.size == 1 && step.encodings.data[0].to.format.kind == Kind::kLevels &&
                step.output.buffer == kNone && padding.size == step.outputs + kOutputBlock,
            "a step has the wrong outputs");
    const Size pixels = step.inputs.data[0].format.pixels;
    require_ranges(step, ranges, Kind::kLevels, pixels), require_sources(step, -1, pixels);
    return {step.positions, 1, kTile, step.outputs * (step.taps + 1)};
  }

  void run(const Step& step, Range range, Size) const {
    const Operand& to = step.encodings.data[0].to;
    const Size stride = to.format.channels, taps = step.taps;
    uint8_t *out = static_cast<uint8_t*>(to.data) + range.begin * stride, *const end =
                                                                              out + (range.end - range.begin) * stride;
    for (Size image = range.begin / step.positions, position = range.begin % step.positions; out < end; out += stride) {
      const int32_t* sources = step.sources.data + position * taps;
      for (Size i = 0, place = 0; i < step.inputs.size; place += ranges.data[2 * i++ + 1]) {
        const Operand& in = step.inputs.data[i];
        const auto* levels = static_cast<const uint8_t*>(in.data) + image * bytes_of(in.format) + ranges.data[2 * i];
        // The workspace has room for the rest of a vector, and what is written too far is overwritten in its turn.
        for (Size c = 0, count = ranges.data[2 * i + 1]; c < count; c += kVectorBytes) {
          Bytes top = {};
          for (Size tap = 0; tap < taps; ++tap) {
            const auto x =
                load<Bytes>(c + (sources[tap] < 0 ? padding.data + place : levels + sources[tap] * in.format.channels));
            top = x > top ? x : top;
          }
          if (const Size room = end - out - place - c; room >= kVectorBytes) store(out + place + c, top);
          else std::memcpy(out + place + c, &top, room);
        }
      }
      for (Size c = step.outputs; c < stride; ++c) out[c] = 0;
      if (++position == step.positions) position = 0, ++image;
    }
  }
};

TABCONV_REGISTER_KERNEL(MoveLevels);

#endif
}  // namespace
}  // namespace tabconv
