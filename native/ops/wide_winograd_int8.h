// A 3×3 int8 convolution by Winograd's F(4×4, 3×3), as Lavin and Gray give it: 36 products for a square of 16
// positions, in place of 144. The factors have 16 bits, so it suits processors that have no dot product of bytes.
//
// Nothing is rounded. The weights' transform is scaled to whole numbers, which makes each output 576 times too large.
// Sums wrap around at 32 bits, and that factor is then taken out exactly, provided that the output is below 2²⁵.
#pragma once

#include "operation.h"

namespace tabconv {

// `weights` is [outputs / block, 36] blocks of 16-bit numbers, as kernels/products.h has them.
struct WideWinogradInt8 {
  static constexpr const char* kName = "wide_winograd_int8";
  static constexpr int kSide = 4, kRead = kSide + 2, kFactors = kRead * kRead;
  static constexpr int kSquares = 18;  // in a tile
  // Factors and sums that are whole pages apart would compete for the same sets of the cache.
  static constexpr Size kSumRows = kSquares + 1;
  static constexpr Size kSumBytes = (kFactors * kSumRows + kSide * kSide * kSquares) * 4 * kOutputBlock;

  Size height, width;           // in positions
  Span<const int32_t> starts;   // [outputs / block, 36, block]
  Span<const uint8_t> padding;  // the zero points, padded to whole blocks

  static constexpr Size run_of(Size channels) { return rounded_up(2 * channels, 4); }
  static constexpr Size stride_of(Size channels) {
    return rounded_up(2 * channels, kCacheLine);
  }  // a store may overrun
  static constexpr Size bytes_of_a_factor(Size channels) { return kSquares * stride_of(channels) + kCacheLine; }
};

namespace {
#ifdef TABCONV_KERNELS

struct WideWinogradInt8Kernel : WideWinogradInt8 {
  Work check(const Step& step) const {
    const Format& in = require_input(step, Kind::kLevels);
    const Size padded = rounded_up(step.outputs, kOutputBlock);
    require(step.taps == 9 && width > 0 && step.positions % width == 0 && step.positions / width == height &&
                starts.size == kFactors * padded && padding.size == rounded_up(in.channels, kOutputBlock),
            "the window does not suit Winograd");
    require_sources(step, -1, in.pixels), require_weights(step, 1. * kFactors * padded * run_of(in.channels));
    return {blocks_of(height, kSide) * blocks_of(width, kSide), padded / kOutputBlock, kSquares,
            2 * kFactors * kOutputBlock * in.channels, true};
  }

  // Squares that lie side by side. Those at an edge may have fewer positions.
  struct Strip {
    Size first, count;  // among the tile's squares
    Size position;      // of its corner, counted on through the images
    Size height, width;
  };

  template <typename Visit>
  TABCONV_INLINE void each_strip(Range squares, Visit visit) const {
    const Size across = blocks_of(width, kSide), down = blocks_of(height, kSide);
    for (Size square = squares.begin, count; square < squares.end; square += count) {
      const Size x = square % across * kSide, y = square / across % down * kSide, image = square / across / down;
      count = smaller(squares.end - square, across - x / kSide);
      visit(Strip{square - squares.begin, count, (image * height + y) * width + x, smaller(kSide, height - y),
                  smaller(kSide * count, width - x)});
    }
  }

  void run(const Step& step, Range squares, Size block) const {
    const Size channels = step.inputs.data[0].format.channels, run = run_of(channels),
               count = squares.end - squares.begin;
    const Size outputs = smaller(kOutputBlock, step.outputs - block * kOutputBlock);
    const uint8_t* factors = factors_of(step, squares);
    uintptr_t addresses[kSquares];
    for (Size i = 0; i < count; ++i) addresses[i] = reinterpret_cast<uintptr_t>(factors + i * stride_of(channels));
    const auto sums = reinterpret_cast<BlockRows>(scratch(Scratch::kTotals, kSumBytes));
    for (Size m = 0, part = kFactors * block; m < kFactors; ++m, ++part) {
      const uint8_t* weights = step.weights.data + part * kOutputBlock * run;
      Products products{addresses, m * bytes_of_a_factor(channels),   1,       run,
                        weights,   starts.data + part * kOutputBlock, outputs, 1};
      products.fetch_weights_after(kOutputBlock * run);
      products.sum_words({0, count}, sums + m * kSumRows);
    }
    const BlockRows values = sums + kFactors * kSumRows;  // [side, positions along a strip]
    each_strip(squares, [&](const Strip& strip) {
      for (Size i = 0; i < strip.count; ++i)
        for (Size j = 0; j < outputs; j += kFloats) join(sums[strip.first + i] + j, values[kSide * i] + j);
      for (Size y = 0, row = strip.position; y < strip.height; ++y, row += width)
        finish<Ints>(step, {row, row + strip.width}, block, values + y * kSide * kSquares);
    });
  }

  // One vector of a square's outputs, from its 36 sums.
  static void join(const float* sums, float* values) {
    constexpr uint32_t kNinth = 0x38e38e39;  // modulo 2³²
    const auto transform = [](auto m, auto give) TABCONV_INLINE {
      const Unsigned near = m(1) + m(2), far = m(3) + m(4), near_odd = m(1) - m(2), far_odd = m(3) - m(4);
      give(0, m(0) + near + far), give(1, near_odd + 2 * far_odd);
      give(2, near + 4 * far), give(3, near_odd + 8 * far_odd + 4 * m(5));
    };
    Unsigned rows[kSide][kRead];
    TABCONV_UNROLLED_FOR (int x = 0; x < kRead; ++x)
      transform([&](int y) { return load<Unsigned>(sums + (kRead * y + x) * kSumRows * kOutputBlock); },
                [&](int y, Unsigned sum) { rows[y][x] = sum; });
    for (int y = 0; y < kSide; ++y, values += kSide * kSquares * kOutputBlock)
      transform([&](int x) { return rows[y][x]; },
                [&](int x, Unsigned sum) {
                  store(values + x * kOutputBlock, (Ints)(sum * in_register(Unsigned{} + kNinth)) >> 6);
                });
  }

  // One vector of a square's 36 factors, from the channels at `first` of its pixels. The workspace has room for it.
  static void split(const uint8_t* (&pixels)[kRead][kRead], Size first, uint8_t* factors, Size apart) {
    const auto transform = [](auto read, auto give) TABCONV_INLINE {
      const Words d[kRead] = {read(0), read(1), read(2), read(3), read(4), read(5)};
      const Words even = d[4] - d[2], odd = d[3] - d[1], low_even = d[4] - 4 * d[2], low_odd = d[3] - 4 * d[1];
      give(0, 4 * (d[0] - d[2]) + even), give(1, low_even + low_odd), give(2, low_even - low_odd);
      give(3, even + 2 * odd), give(4, even - 2 * odd), give(5, d[5] - d[3] - 4 * odd);
    };
    Words rows[kRead][kRead];
    for (int y = 0; y < kRead; ++y)
      transform([&](int x) { return load_as_words(pixels[y][x] + first); },
                [&](int x, Words own) { rows[y][x] = own; });
    for (int x = 0; x < kRead; ++x, factors += apart)
      transform([&](int y) { return rows[y][x]; }, [&](int y, Words own) { store(factors + kRead * y * apart, own); });
  }

  // [36, squares, channels].
  const uint8_t* factors_of(const Step& step, Range squares) const {
    const Operand& in = step.inputs.data[0];
    const Size channels = in.format.channels, apart = bytes_of_a_factor(channels);
    uint8_t* const factors = scratch(Scratch::kLists, kFactors * apart);
    thread_local Prepared prepared;
    if (prepared.is(step, squares)) return factors;
    prepared = {step.serial, squares};
    each_strip(squares, [&](const Strip& strip) {
      const auto* image = static_cast<const uint8_t*>(in.data) + strip.position / step.positions * bytes_of(in.format);
      const int32_t* sources = step.sources.data + strip.position % step.positions * 9;
      for (Size i = 0; i < strip.count; ++i, sources += kSide * 9) {
        const uint8_t* pixels[kRead][kRead];
        // The first position's taps read three pixels along each axis, and each later position's last tap one more.
        TABCONV_UNROLLED_FOR (int place = 0; place < kFactors; ++place) {
          const int y = place / kRead, x = place % kRead;
          const Size down = y < 3 ? 3 * y : smaller(y - 2, strip.height - 1) * width * 9 + 6;
          const Size source = sources[down + (x < 3 ? x : smaller(x - 2, strip.width - kSide * i - 1) * 9 + 2)];
          pixels[y][x] = source < 0 ? padding.data : image + source * channels;
        }
        for (Size c = 0; c < channels; c += kVectorBytes / 2)
          split(pixels, c, factors + (strip.first + i) * stride_of(channels) + 2 * c, apart);
      }
    });
    return factors;
  }
};

TABCONV_REGISTER_KERNEL(WideWinogradInt8);

#else

bool fits_wide_winograd(const Int8Layer& layer) {
  const Size outputs = layer.matrix.side(2);
  std::vector<Size> sizes(outputs);
  for (Size row = 0; row < layer.matrix.size; row += outputs)
    for (Size o = 0; o < outputs; ++o) sizes[o] += std::abs(layer.matrix[row + o]);
  return all_within(span_of(sizes), 0, 1 << (25 - layer.ranges.input_bits));
}

Packing wide_winograd_weights(const Int8Layer& layer) {
  constexpr Size kRead = WideWinogradInt8::kRead, kFactors = WideWinogradInt8::kFactors;
  const Size channels = layer.matrix.side(1), outputs = layer.matrix.side(2), run = WideWinogradInt8::run_of(channels);
  const Size padded = rounded_up(outputs, kOutputBlock);
  const auto fill = [=, matrix = layer.matrix, zeros = layer.zeros](Packed& packed, const Machine& machine) {
    // 24 times the usual. The last row is only 6 times, so that two axes fit in 16 bits, and `join` makes up for it.
    constexpr int kShares[kRead][3] = {{6, 0, 0}, {-4, -4, -4}, {-4, 4, -4}, {1, 2, 4}, {1, -2, 4}, {0, 0, 6}};
    constexpr int kShared = kRead + 1;  // the product that all positions add once, so it can undo the zero points
    packed.integers.resize(kFactors * padded);
    in_parallel(kFactors * padded / kOutputBlock, 1. * kFactors * padded * run, machine, [&](Size part) {
      const Size m = part % kFactors, first = part / kFactors * kOutputBlock,
                 width = smaller(kOutputBlock, outputs - first);
      uint32_t starts[kOutputBlock] = {};
      for (Size c = 0; c < channels; ++c) {
        int16_t factors[kOutputBlock] = {};
        for (Size tap = 0; tap < 9; ++tap)
          if (const int share = kShares[m / kRead][tap / 3] * kShares[m % kRead][tap % 3])
            for (Size o = 0; o < width; ++o) factors[o] += share * matrix[(tap * channels + c) * outputs + first + o];
        uint8_t* to = packed.bytes.get() + part * kOutputBlock * run;
        for (Size o = 0; o < width; ++o) std::memcpy(to + place_in_panels(o, 2 * c, run), factors + o, 2);
        for (Size o = 0; m == kShared && o < width; ++o) starts[o] -= 576 / 16 * factors[o] * zeros[c];
      }
      std::memcpy(&packed.integers[part * kOutputBlock], starts, sizeof starts);
    });
  };
  return {
      layer.matrix.array, {WideWinogradInt8::kName, {layer.zeros.array->serial}}, 1. * kFactors * padded * run, fill};
}

Tensor wide_winograd_int8(Builder& builder, const Tensor& x, const Sweep& sweep, const Int8Layer& layer) {
  const Size channels = x.shape[0];
  const WideWinogradInt8 op{
      sweep.shape[1], sweep.shape[2], {}, layer.zero_points(builder, rounded_up(channels, kOutputBlock))};
  builder.need_scratch(Scratch::kTotals, op.kSumBytes);
  builder.need_scratch(Scratch::kLists, 1. * op.kFactors * op.bytes_of_a_factor(channels));
  Draft& draft = builder.step(op, layer.levels(builder, x.value, channels), sweep.sources, layer.matrix.side(2));
  builder.packer.add(wide_winograd_weights(layer), draft.step, [&draft](const Packed& packed) {
    draft.parameters<WideWinogradInt8>().starts = span_of(packed.integers);
  });
  return summed(draft, sweep, channels);
}

#endif
}  // namespace
}  // namespace tabconv
