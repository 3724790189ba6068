// An int8 convolution of each channel on its own.
#pragma once

#include "operation.h"

namespace tabconv {

// `weights` is [outputs / block, taps, block].
struct DepthwiseInt8 {
  static constexpr const char* kName = "depthwise_int8";
  Span<const int32_t> starts;   // of each output's sum, which undo the zero points
  Span<const uint8_t> padding;  // the zero points. Both are padded to whole blocks
};

namespace {
#ifdef TABCONV_KERNELS

// The sums of one vector of levels, each times its own weight.
struct ChannelSums {
#ifdef TABCONV_AVX512_VNNI
  // A dot product whose other three weights are 0 needs no widening. Vector j then has channels j, 4 + j, and so on.
  struct Weights {
    TABCONV_INLINE explicit Weights(const uint8_t* from) {
      TABCONV_UNROLLED_FOR (int j = 0; j < 4; ++j) of[j] = (Bytes)(load<Unsigned>(from) & 255u << 8 * j);
    }
    Bytes of[4];
  };

  TABCONV_INLINE void add(const uint8_t* levels, const Weights& weights) {
    TABCONV_UNROLLED_FOR (int j = 0; j < 4; ++j) add_dot_products(sums[j], load<Bytes>(levels), weights.of[j]);
  }

  TABCONV_INLINE void put_in_order() {
    const Ints places = {0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23};
    TABCONV_UNROLLED_FOR (int round = 0; round < 2; ++round) {
      const __m512i x[4] = {(__m512i)sums[0], (__m512i)sums[1], (__m512i)sums[2], (__m512i)sums[3]};
      TABCONV_UNROLLED_FOR (int j = 0; j < 4; ++j)
        sums[j] = (Ints)_mm512_permutex2var_epi32(x[j / 2], (__m512i)(places + j % 2 * 8), x[j / 2 + 2]);
    }
  }
#else
  struct Weights {
    TABCONV_INLINE explicit Weights(const uint8_t* from) {
      TABCONV_UNROLLED_FOR (int j = 0; j < 4; ++j) of[j] = load_widened<int8_t>(from + j * kFloats);
    }
    Ints of[4];
  };

  TABCONV_INLINE void add(const uint8_t* levels, const Weights& weights) {
    TABCONV_UNROLLED_FOR (int j = 0; j < 4; ++j)
      sums[j] = in_register(add_pair_products(sums[j], load_widened(levels + j * kFloats), weights.of[j]));
  }

  void put_in_order() {}
#endif

  TABCONV_INLINE void store_plus(const int32_t* starts, float* to) {
    put_in_order();
    TABCONV_UNROLLED_FOR (int j = 0; j < 4; ++j) store(to + j * kFloats, sums[j] + load<Ints>(starts + j * kFloats));
  }

  Ints sums[4] = {};
};

struct DepthwiseInt8Kernel : DepthwiseInt8 {
  static constexpr Size kFinishedTogether = 32, kRows = kRegisters / 8;

  Work check(const Step& step) const {
    const Format& in = require_input(step, Kind::kLevels);
    const Size padded = rounded_up(step.outputs, kOutputBlock);
    require(in.channels == step.outputs && starts.size == padded && padding.size == padded,
            "the outputs do not match the channels");
    require_sources(step, -1, in.pixels), require_weights(step, 1. * padded * step.taps);
    return by_blocks(step, 4);
  }

  void run(const Step& step, Range range, Size block) const {
    alignas(64) float sums[kFinishedTogether][kOutputBlock];
    const uintptr_t* addresses = addresses_of(step, range, padding.data);
    const Size first = block * kOutputBlock, end = smaller(first + kOutputBlock, step.outputs);
    for (Size row = range.begin; row < range.end;
         row += kFinishedTogether, addresses += kFinishedTogether * step.taps) {
      const Size count = smaller(kFinishedTogether, range.end - row);
      for (Size output = first; output < end; output += kVectorBytes) {
        Size p = 0;
        for (; p + kRows <= count; p += kRows) sum<kRows>(step, addresses + p * step.taps, output, sums + p);
        for (; p < count; ++p) sum<1>(step, addresses + p * step.taps, output, sums + p);
      }
      finish<Ints>(step, {row, row + count}, block, sums);
    }
  }

  // One vector of levels, for which the workspace has room. Several positions share each load of the weights.
  template <int kCount>
  TABCONV_INLINE void sum(const Step& step, const uintptr_t* addresses, Size output, BlockRows out) const {
    const Size taps = step.taps, column = output % kOutputBlock;
    const uint8_t* weights = step.weights.data + (output - column) * taps + column;
    ChannelSums sums[kCount];
    for (Size tap = 0; tap < taps; ++tap, weights += kOutputBlock) {
      const ChannelSums::Weights own(weights);
      TABCONV_UNROLLED_FOR (int row = 0; row < kCount; ++row)
        sums[row].add(reinterpret_cast<const uint8_t*>(addresses[row * taps + tap] + output), own);
    }
    TABCONV_UNROLLED_FOR (int row = 0; row < kCount; ++row)
      sums[row].store_plus(starts.data + output, out[row] + column);
  }
};

TABCONV_REGISTER_KERNEL(DepthwiseInt8);

#else

Tensor depthwise_int8(Builder& builder, const Tensor& x, const Sweep& sweep, const Int8Layer& layer) {
  const Size channels = x.shape[0], padded = rounded_up(channels, kOutputBlock), taps = sweep.sources.taps;
  require_terms(taps, 255 * 128);
  const auto fill = [=, matrix = layer.matrix, zeros = layer.zeros](Packed& packed, const Machine&) {
    packed.integers.resize(padded);
    for (Size tap = 0; tap < taps; ++tap)
      for (Size o = 0; o < channels; ++o) {
        packed.bytes.get()[(o / kOutputBlock * taps + tap) * kOutputBlock + o % kOutputBlock] =
            matrix[tap * channels + o];
        packed.integers[o] -= matrix[tap * channels + o] * zeros[o];
      }
  };
  builder.need_scratch(Scratch::kStretches, 8. * kTile * taps);
  const DepthwiseInt8 op{{}, layer.zero_points(builder, padded)};
  Draft& draft = builder.step(op, layer.levels(builder, x.value, channels), sweep.sources, channels);
  const Packing packing{layer.matrix.array, {op.kName, {layer.zeros.array->serial}}, 1. * padded * taps, fill};
  builder.packer.add(packing, draft.step, [&draft](const Packed& packed) {
    draft.parameters<DepthwiseInt8>().starts = span_of(packed.integers);
  });
  return summed(draft, sweep, 1);
}

#endif
}  // namespace
}  // namespace tabconv
