// An int8 convolution or linear layer that multiplies every level. It takes the whole range of the format.
#pragma once

#include "operation.h"

namespace tabconv {

// There is no padding. `weights` is [outputs / panel, taps, run / 4, panel, 4].
struct DenseInt8 {
  static constexpr const char* kName = "dense_int8";
  Size run_length;             // each tap reads so many consecutive levels, a multiple of 8
  bool narrow;                 // levels have 7 bits and weights are within ±64, so that four products fit in 16 bits
  Span<const int32_t> starts;  // of each output's sum, which undo the zero points
};

namespace {
#ifdef TABCONV_KERNELS

struct DenseInt8Kernel : DenseInt8 {
  Work check(const Step& step) const {
    const Format& in = require_input(step, Kind::kLevels);
    const Size run = run_length, padded = rounded_up(step.outputs, kOutputBlock);
    require(run > 0 && run <= INT32_MAX && run % 8 == 0 && starts.size == padded, "a run is impossible");
    require_sources(step, 0, in.pixels - blocks_of(run - 7, in.channels) + 1);  // the workspace has room for the rest
    require_weights(step, 1. * padded * step.taps * run);
    return by_blocks(step, 2 * run);
  }

  void run(const Step& step, Range range, Size block) const {
    Tile tile(step, range, block);
    sum(step, tile, tile.values);
    finish<Ints>(step, range, block, tile.values);
  }

  void sum(const Step& step, const Tile& tile, BlockRows out) const {
    narrow || kTarget.dot_product ? sum<true>(step, tile, out) : sum<kTarget.dot_product>(step, tile, out);
  }

  template <bool kAsBytes>
  void sum(const Step& step, const Tile& tile, BlockRows out) const {
    constexpr int kRows = kRegisters == 16 ? 3 : 4, kVectors = kRegisters / 8;
    if (tile.width < kOutputBlock) std::memset(out, 0, tile.count * sizeof *out);
    for (Size column = 0; column < tile.width; column += kVectors * kFloats) {
      Size p = 0;
      for (; p + kRows <= tile.count; p += kRows) multiply<kRows, kVectors, kAsBytes>(step, tile, p, column, out);
      for (; p < tile.count; ++p) multiply<1, kVectors, kAsBytes>(step, tile, p, column, out);
    }
  }

  template <int kRows, int kVectors, bool kAsBytes>
  TABCONV_INLINE void multiply(const Step& step, const Tile& tile, Size first, Size column, BlockRows out) const {
    const Size run = run_length, panel_bytes = step.taps * run * kPanel, output = tile.first + column;
    const uint8_t* weights = step.weights.data + output / kPanel * panel_bytes + output % kPanel * 4;
    Ints sums[kRows][kVectors];
    TABCONV_UNROLLED_FOR (int row = 0; row < kRows; ++row)
      TABCONV_UNROLLED_FOR (int j = 0; j < kVectors; ++j) sums[row][j] = load<Ints>(starts.data + output + j * kFloats);
    for (Size tap = 0; tap < step.taps; ++tap) {
      const uint8_t* x[kRows];
      TABCONV_UNROLLED_FOR (int row = 0; row < kRows; ++row) x[row] = tile.within<uint8_t>(first + row, tap);
      for (Size i = 0; i < run; i += 8, weights += 8 * kPanel) {
        Bytes w[kVectors][2];
        TABCONV_UNROLLED_FOR (int j = 0; j < 2 * kVectors; ++j)
          w[j / 2][j % 2] = load<Bytes>(weights + j / 2 * kFloats / kPanel * panel_bytes +
                                        (j % 2 * kPanel + j / 2 * kFloats % kPanel) * 4);
        TABCONV_UNROLLED_FOR (int row = 0; row < kRows; ++row) {
          const Bytes levels[2] = {(Bytes)(Ints{} + load<int32_t>(x[row] + i)),
                                   (Bytes)(Ints{} + load<int32_t>(x[row] + i + 4))};
          TABCONV_UNROLLED_FOR (int j = 0; j < kVectors; ++j)
            (kAsBytes ? add_eight_products : add_eight_wide_products)(sums[row][j], levels, w[j]);
        }
      }
    }
    TABCONV_UNROLLED_FOR (int row = 0; row < kRows; ++row)
      TABCONV_UNROLLED_FOR (int j = 0; j < kVectors; ++j) store(out[first + row] + column + j * kFloats, sums[row][j]);
  }
};

TABCONV_REGISTER_KERNEL(DenseInt8);

#else

Packing int8_weights(View<int8_t> matrix, View<uint8_t> zeros, const Runs& runs) {
  const Size channels = matrix.side(1), outputs = matrix.side(2), padded = rounded_up(outputs, kOutputBlock),
             span = runs.span;
  const Size run = rounded_up(span * channels, 8), depth = Size(runs.taps.size()) / span * run;
  const auto fill = [=, taps = runs.taps](Packed& packed, const Machine&) {
    std::vector<Size> starts(padded);
    for (Size tap = 0; tap < Size(taps.size()); ++tap)
      for (Size channel = 0; channel < channels; ++channel) {
        const Size place = tap / span * run + tap % span * channels + channel;
        const int8_t* from = matrix.data + (taps[tap] * channels + channel) * outputs;
        uint8_t* to = packed.bytes.get() + place / 4 * 4 * kPanel + place % 4;
        for (Size o = 0; o < outputs; ++o)
          to[o / kPanel * depth * kPanel + o % kPanel * 4] = from[o], starts[o] -= from[o] * zeros[channel];
      }
    packed.integers.assign(starts.begin(), starts.end());
  };
  return {matrix.array, key_of("dense_int8", {span, zeros.array->serial}, runs.taps), 1. * padded * depth, fill};
}

Tensor dense_int8(Builder& builder, const Tensor& x, const Sweep& sweep, const Int8Layer& layer) {
  const Runs runs = sweep.runs(builder.budget);
  const DenseInt8 dense{rounded_up(runs.span * x.shape[0], 8), layer.ranges.is_narrow(), {}};
  require_terms(Size(runs.taps.size()) / runs.span * dense.run_length, ((1 << layer.ranges.input_bits) - 1) * 128);
  auto [image, starts] = with_padding(builder, x.value, runs);
  Value* levels = layer.levels(builder, image, x.shape[0]);
  Draft& draft = builder.step(dense, levels, std::move(starts), layer.matrix.side(2));
  builder.packer.add(int8_weights(layer.matrix, layer.zeros, runs), draft.step, [&draft](const Packed& packed) {
    draft.parameters<DenseInt8>().starts = span_of(packed.integers);
  });
  return summed(draft, sweep, x.shape[0]);
}

#endif
}  // namespace
}  // namespace tabconv
