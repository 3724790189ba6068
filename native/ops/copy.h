// Pick a pixel for each position: padding, cropping, enlarging, or just the epilogue.
#pragma once

#include "operation.h"

namespace tabconv {

struct Copy {
  static constexpr const char* kName = "copy";
  bool planar;    // the input is [channels, pixels]
  float padding;  // the value of a source of -1
};

namespace {
#ifdef TABCONV_KERNELS

struct CopyKernel : Copy {
  static constexpr int kMaxColours = 4;

  Work check(const Step& step) const { return check_channelwise(step, 0); }

  void run(const Step& step, Range range, Size block) const {
    if (is_picture(step)) return copy_picture(step, range);
    Tile tile(step, range, block);
    const Size along = planar ? step.inputs.data[0].format.pixels : 1, across = planar ? 1 : tile.channels;
    const float* input = static_cast<const float*>(tile.input) + tile.first * along;
    const auto fill = [&](Size width, Size stride) TABCONV_INLINE {
      for (Size p = 0; p < tile.count; ++p) {
        const Size pixel = tile.sources[p][0];
        float* __restrict out = tile.values[p];
        store(out + (width - 1) / kFloats * kFloats, Floats{});  // stray subnormal numbers would slow the epilogue
        if (pixel < 0)
          for (Size o = 0; o < width; ++o) out[o] = padding;
        else
          for (Size o = 0; o < width; ++o) out[o] = input[tile.origin[p] * tile.channels + pixel * across + o * stride];
      }
    };
    if (tile.width == 3) fill(3, along);
    else planar ? fill(tile.width, along) : fill(tile.width, 1);
    finish(step, range, block, tile.values);
  }

  // Planes of a few colours that are only rounded. The epilogue would use three lanes of each vector.
  bool is_picture(const Step& step) const {
    const bool plain = !step.scale.size && !step.residual.data && step.activation == Activation::kClamp &&
                       step.low == -__builtin_inff() && step.high == __builtin_inff();
    if (!planar || step.outputs > kMaxColours || !plain || step.output.data || step.encodings.size != 1) return false;
    const Format& to = step.encodings.data[0].to.format;
    return to.kind == Kind::kLevels && to.channels == step.outputs;
  }

  void copy_picture(const Step& step, Range range) const {
    const Encoding& encoding = step.encodings.data[0];
    const Floats top = splat((1 << encoding.bits) - 1);
    const Size colours = step.outputs, pixels = step.inputs.data[0].format.pixels;
    for (Size row = range.begin; row < range.end;) {
      const Size position = row % step.positions, count = smaller(range.end - row, step.positions - position);
      const int32_t* sources = step.sources.data + position;
      const float* image =
          static_cast<const float*>(step.inputs.data[0].data) + row / step.positions * colours * pixels;
      alignas(64) uint32_t levels[kTile];  // a byte for each colour
      for (Size p = 0; p < count; p += kFloats) {
        bool consecutive = p + kFloats <= count && sources[p] >= 0;
        if (consecutive) consecutive = !any(load<Ints>(sources + p) - lane_numbers() != sources[p]);
        Unsigned all = {};
        for (Size colour = 0; colour < colours; ++colour) {
          const float* plane = image + colour * pixels;
          alignas(64) float x[kFloats];
          for (int lane = 0; lane < kFloats && !consecutive; ++lane)
            x[lane] = p + lane < count && sources[p + lane] >= 0 ? plane[sources[p + lane]] : padding;
          const Floats scale = splat(encoding.packed.data[colour]),
                       offset = splat(encoding.packed.data[kOutputBlock + colour]);
          all |= (Unsigned)levels_of(load<Floats>(consecutive ? plane + sources[p] : x), scale, offset, top)
                 << 8 * colour;
        }
        store(levels + p, all);
      }
      uint8_t* out = static_cast<uint8_t*>(encoding.to.data) + row * colours;
      Size p = 0;
#pragma GCC unroll 4
      for (; p < count - 3; ++p) store(out + p * colours, levels[p]);  // the next pixels overwrite what is too much
      for (; p < count; ++p) std::memcpy(out + p * colours, levels + p, colours);
      row += count;
    }
  }
};

TABCONV_REGISTER_KERNEL(Copy);

#endif
}  // namespace
}  // namespace tabconv
