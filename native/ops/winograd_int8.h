// An int8 convolution with a kernel three pixels wide, by Winograd's F(2, 3) along each row: four products for two
// neighbouring positions, in place of six. With levels d0 to d3 and weights g0 to g2:
//
//   m0 = (d0 − d2) g0             m1 = (d1 + d2) (g0 + g1 + g2)       first  = m0 + (m1 + m2) / 2
//   m3 = (d1 − d3) g2             m2 = (d2 − d1) (g0 − g1 + g2)       second = (m1 − m2) / 2 − m3
//
// Nothing is rounded, so the sums are those of the plain convolution. That needs each factor to fit in a byte: levels
// of 7 bits, and weights whose sums are within int8. Along both axes it would leave too few bits.
#pragma once

#include "operation.h"

namespace tabconv {

// `weights` is [outputs / block, 4] blocks as kernels/products.h has them. Differences of levels are stored plus 128.
struct WinogradInt8 {
  static constexpr const char* kName = "winograd_int8";
  static constexpr int kPairs = 60;  // of positions, in a tile

  Size width;                   // of a row of positions
  Span<const int32_t> starts;   // [outputs / block, 4, block]
  Span<const uint8_t> padding;  // the zero points, padded to whole blocks

  // The levels of one factor: each row of the kernel has its channels.
  static constexpr Size run_of(Size taps, Size channels) { return rounded_up(taps / 3 * channels, 8); }
  static constexpr Size bytes_of_a_pair(Size run) { return 4 * (run + kOutputBlock); }  // a store may overrun
};

namespace {
#ifdef TABCONV_KERNELS

struct WinogradInt8Kernel : WinogradInt8 {
  Work check(const Step& step) const {
    const Format& in = require_input(step, Kind::kLevels);
    const Size padded = rounded_up(step.outputs, kOutputBlock), run = run_of(step.taps, in.channels);
    require(step.taps % 3 == 0 && width > 0 && step.positions % width == 0 && starts.size == 4 * padded &&
                padding.size == rounded_up(in.channels, kOutputBlock),
            "the window does not suit Winograd");
    require_sources(step, -1, in.pixels), require_weights(step, 4. * padded * run);
    return {step.positions / width * blocks_of(width, 2), padded / kOutputBlock, kPairs, 8 * kOutputBlock * run, true};
  }

  // Pairs count on through the images, and the last of an odd row has one position.
  Size position_of(Size pair) const { return pair / blocks_of(width, 2) * width + pair % blocks_of(width, 2) * 2; }

  void run(const Step& step, Range pairs, Size block) const {
    const Size run = run_of(step.taps, step.inputs.data[0].format.channels), count = pairs.end - pairs.begin;
    const Size outputs = smaller(kOutputBlock, step.outputs - block * kOutputBlock), stride = bytes_of_a_pair(run);
    const uint8_t* factors = factors_of(step, pairs, run);
    uintptr_t addresses[kPairs];
    for (Size p = 0; p < count; ++p) addresses[p] = reinterpret_cast<uintptr_t>(factors + p * stride);
    const auto sums = reinterpret_cast<BlockRows>(scratch(Scratch::kTotals, 6 * kPairs * 4 * kOutputBlock));
    const BlockRows values = sums + 4 * kPairs;
    const Range rows{position_of(pairs.begin), position_of(pairs.end)};
    for (Size m = 0, part = 4 * block; m < 4; ++m, ++part) {
      const uint8_t* weights = step.weights.data + part * kOutputBlock * run;
      Products products{addresses, m * stride / 4, 1, run, weights, starts.data + part * kOutputBlock, outputs, 1};
      products.fetch_weights_after(kOutputBlock * run);
      if (m >= 2) products.fetch_floats(step, rows.begin + m % 2 * count, block);
      products.sum({0, count}, sums + m * kPairs);
    }
    for (Size p = 0, row = 0, x = rows.begin % width; p < count; ++p) {
      for (Size j = 0; j < outputs; j += kFloats) {
        const auto m = [&](int i) { return load<Unsigned>(sums[i * kPairs + p] + j); };
        const auto half = [](Unsigned twice) { return (Unsigned)((Ints)twice >> 1); };
        store(values[row] + j, m(0) + half(m(1) + m(2))), store(values[row + 1] + j, half(m(1) - m(2)) - m(3));
      }
      row += smaller(2, width - x), x = x + 2 < width ? x + 2 : 0;
    }
    finish<Ints>(step, rows, block, values);
  }

  // [pairs, 4, run].
  const uint8_t* factors_of(const Step& step, Range pairs, Size run) const {
    const Size stride = bytes_of_a_pair(run) / 4;
    uint8_t* const factors = scratch(Scratch::kLists, kPairs * 4 * stride);
    thread_local Prepared prepared;
    if (prepared.is(step, pairs)) return factors;
    prepared = {step.serial, pairs};
    const Operand& in = step.inputs.data[0];
    const Size channels = in.format.channels, taps = step.taps, first = position_of(pairs.begin);
    const auto* image = static_cast<const uint8_t*>(in.data) + first / step.positions * in.format.pixels * channels;
    for (Size p = 0, position = first % step.positions, x = first % width; p < pairs.end - pairs.begin; ++p) {
      const Size count = smaller(2, width - x);
      const int32_t* sources = step.sources.data + position * taps;
      for (Size tap = 0; tap < taps; tap += 3) {
        const uint8_t* pixels[4];
        TABCONV_UNROLLED_FOR (int i = 0; i < 4; ++i) {
          const Size source = sources[i < 3 ? tap + i : (count - 1) * taps + tap + 2];
          pixels[i] = source < 0 ? padding.data : image + source * channels;
        }
        uint8_t* to = factors + 4 * p * stride + tap / 3 * channels;
        for (Size c = 0; c < channels; c += kVectorBytes) {  // the workspace has room for the rest of a vector
          const auto d = [&](int i) { return load<Bytes>(pixels[i] + c); };
          const Bytes own[4] = {(d(0) - d(2)) ^ 128, d(1) + d(2), (d(2) - d(1)) ^ 128, (d(1) - d(3)) ^ 128};
          TABCONV_UNROLLED_FOR (int m = 0; m < 4; ++m) store(to + m * stride + c, own[m]);
        }
      }
      x = x + 2 < width ? x + 2 : 0;
      if ((position += count) == step.positions) position = 0, image += in.format.pixels * channels;
    }
    return factors;
  }
};

TABCONV_REGISTER_KERNEL(WinogradInt8);

#else

// Calls visit(place in a run, output, the four factors).
template <typename Visit>
void each_transformed(View<int8_t> matrix, Visit visit) {
  const Size channels = matrix.side(1), outputs = matrix.side(2), apart = channels * outputs;
  for (Size place = 0; place < matrix.side(0) / 3 * channels; ++place) {
    const int8_t* g = matrix.data + (place / channels * 3 * channels + place % channels) * outputs;
    for (Size o = 0; o < outputs; ++o, ++g) {
      const int ends = g[0] + g[2 * apart], factors[4] = {g[0], ends + g[apart], ends - g[apart], g[2 * apart]};
      visit(place, o, factors);
    }
  }
}

bool fits_winograd(View<int8_t> matrix) {
  int seen = 0;
  each_transformed(matrix, [&](Size, Size, const int* x) { seen |= (x[1] + 128) | (x[2] + 128); });
  return seen >= 0 && seen < 256 && matrix.side(0) * matrix.side(1) <= INT32_MAX / (2 * 127 * 128);
}

Packing winograd_weights(const Int8Layer& layer, Size run, const Target& target) {
  const Size padded = rounded_up(layer.matrix.side(2), kOutputBlock), less = target.levels_less;
  const auto fill = [=, matrix = layer.matrix, zeros = layer.zeros](Packed& packed, const Machine&) {
    packed.integers.resize(4 * padded);
    each_transformed(matrix, [&](Size place, Size o, const int* factors) {
      // The zero points cancel in a difference, and count twice in the sum.
      const Size stored[4] = {128, 2 * zeros[place % zeros.size], 128, 128};
      for (Size m = 0; m < 4; ++m) {
        const Size column = (o / kOutputBlock * 4 + m) * kOutputBlock + o % kOutputBlock;
        packed.bytes.get()[place_in_panels(column, place, run)] = factors[m];
        packed.integers[column] += factors[m] * (less - stored[m]);
      }
    });
  };
  return {layer.matrix.array, key_of("winograd_int8", {less, layer.zeros.array->serial}, {}), 4. * padded * run, fill};
}

Tensor winograd_int8(Builder& builder, const Tensor& x, const Sweep& sweep, const Int8Layer& layer) {
  const Size channels = x.shape[0], run = WinogradInt8::run_of(sweep.sources.taps, channels);
  const WinogradInt8 op{sweep.shape.back(), {}, layer.zero_points(builder, rounded_up(channels, kOutputBlock))};
  builder.need_scratch(Scratch::kTotals, 6 * op.kPairs * 4 * kOutputBlock);
  builder.need_scratch(Scratch::kLists, 1. * op.kPairs * op.bytes_of_a_pair(run));
  Draft& draft = builder.step(op, layer.levels(builder, x.value, channels), sweep.sources, layer.matrix.side(2));
  builder.packer.add(winograd_weights(layer, run, builder.target), draft.step, [&draft](const Packed& packed) {
    draft.parameters<WinogradInt8>().starts = span_of(packed.integers);
  });
  return summed(draft, sweep, channels);
}

#endif
}  // namespace
}  // namespace tabconv
