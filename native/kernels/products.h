// Sums of products of levels and int8 weights, for one block of outputs.
#pragma once

#include "kernels/prepared.h"
#include "kernels/tile.h"

namespace tabconv {
namespace {

// [positions, taps]: the address of each source's levels, or `padding` for -1.
const uintptr_t* addresses_of(const Step& step, Range range, const uint8_t* padding) {
  const Size taps = step.taps;
  auto* const addresses = reinterpret_cast<uintptr_t*>(scratch(Scratch::kStretches, sizeof(uintptr_t) * kTile * taps));
  thread_local Prepared prepared;
  if (prepared.is(step, range)) return addresses;
  prepared = {step.serial, range};
  const Operand& in = step.inputs.data[0];
  const auto channels = static_cast<uint32_t>(in.format.channels);
  for (Size row = range.begin, count; row < range.end; row += count) {
    const Size position = row % step.positions;
    const uintptr_t image = reinterpret_cast<uintptr_t>(in.data) + row / step.positions * bytes_of(in.format);
    const int32_t* __restrict sources = step.sources.data + position * taps;
    uintptr_t* __restrict to = addresses + (row - range.begin) * taps;
    count = smaller(range.end - row, step.positions - position);
    for (Size i = 0; i < count * taps; ++i)
      to[i] = sources[i] < 0 ? reinterpret_cast<uintptr_t>(padding) : image + sources[i] * channels;
  }
  return addresses;
}

struct Products {
  const uintptr_t* addresses;  // [positions, taps]
  Size offset;                 // from each of them to a run of levels
  Size taps, run;

  const uint8_t* weights;  // [width / panel, taps, run / 4, panel, 4]
  const int32_t* starts;   // of each output's sum
  Size width;
  Size fitting;  // so many products fit in 16 bits: 1, 2 or 4

  // What is needed next comes into the cache meanwhile: the floats of each position, and weights as a stream.
  uintptr_t floats = 0;
  Size float_bytes = 0;
  uintptr_t next_weights = 0, last_weights = 0;

  void fetch_weights_after(Size bytes) {
    next_weights = reinterpret_cast<uintptr_t>(weights) + bytes, last_weights = next_weights + bytes;
  }

  void fetch_floats(const Step& step, Size first_row, Size block) {
    floats = floats_of_epilogue(step, first_row, block), float_bytes = 4 * step.outputs;
  }

  // `out` begins at the first of these positions.
  void sum(Range positions, BlockRows out) {
    if constexpr (kTarget.dot_product) sum<kDot>(positions, out);
    else if constexpr (kTarget.seven_bit_dot_product) fitting > 1 ? sum<2>(positions, out) : sum<1>(positions, out);
    else fitting == 4 ? sum<4>(positions, out) : fitting == 2 ? sum<2>(positions, out) : sum<1>(positions, out);
  }

  // The same where each four bytes, of the levels and of the weights, are two signed 16-bit numbers.
  void sum_words(Range positions, BlockRows out) { sum<kWords>(positions, out); }

 private:
  static constexpr int kMostVectors = kRegisters / 8, kDot = 0, kWords = -1;  // the latter in place of `fitting`

  template <int kFitting, int kVectors = kMostVectors>
  void sum(Range positions, BlockRows out, Size column = 0) {
    constexpr bool kIsOneStep = kFitting <= kDot || (kFitting == 2 && kTarget.seven_bit_dot_product);
    constexpr int kMostRows =
        kRegisters == 16 && kVectorBytes == 16 ? 5 : 6;  // browsers keep a register for themselves
    constexpr int kRows = !kIsOneStep ? (kRegisters == 16 && kFitting == 4 ? 3 : 4) * (kVectors == 1 ? 2 : 1)
                          : kVectors == kMostVectors ? kMostRows
                                                     : 8;
    constexpr int kHalf = (kRows + 1) / 2;
    for (; column + (kVectors - 1) * kFloats < width; column += kVectors * kFloats) {
      Size p = positions.begin;
      for (; p + kRows <= positions.end; p += kRows)
        multiply<kRows, kVectors, kFitting>(p, column, out + (p - positions.begin));
      if (kRows > 4 && p + kHalf <= positions.end)
        multiply<kHalf, kVectors, kFitting>(p, column, out + (p - positions.begin)), p += kHalf;
      if constexpr (kFitting == kWords)
        if (p + 2 <= positions.end) multiply<2, kVectors, kWords>(p, column, out + (p - positions.begin)), p += 2;
      for (; p < positions.end; ++p) multiply<1, kVectors, kFitting>(p, column, out + (p - positions.begin));
    }
    if constexpr (kVectors > 1)
      if (column < width) sum<kFitting, kVectors - 1>(positions, out, column);
  }

  template <int kRows, int kVectors, int kFitting>
  __attribute__((noinline)) void multiply(Size first, Size column, BlockRows out) {
    constexpr int kAtOnce = kFitting == 4 ? 2 : 1;  // fours of levels
    const Size panel_bytes = taps * run * kPanel, length = run;
    const uint8_t* own =
        weights + column / kPanel * panel_bytes + (kVectors * kFloats % kPanel ? column % kPanel * 4 : 0);
    if (floats)
      TABCONV_UNROLLED_FOR (int row = 0; row < kRows; ++row)
        prefetch(floats + (first + row) * float_bytes + 4 * column, kVectors * kVectorBytes);
    uintptr_t ahead = next_weights < last_weights ? next_weights : reinterpret_cast<uintptr_t>(own);
    Ints sums[kRows][kVectors];
    TABCONV_UNROLLED_FOR (int i = 0; i < kRows * kVectors; ++i)
      sums[i / kVectors][i % kVectors] = load<Ints>(starts + column + i % kVectors * kFloats);
    for (Size tap = 0; tap < taps; ++tap) {
      const uint8_t* x[kRows];
      TABCONV_UNROLLED_FOR (int row = 0; row < kRows; ++row)
        x[row] = opaque(reinterpret_cast<const uint8_t*>(addresses[(first + row) * taps + tap] + offset + length));
      Size i = -length;  // counting up to zero saves a comparison
      do {
        prefetch(ahead, kCacheLine), ahead += kCacheLine;
        Bytes w[kVectors][kAtOnce];
        TABCONV_UNROLLED_FOR (int j = 0; j < kAtOnce * kVectors; ++j) {
          const int output = j / kAtOnce * kFloats;
          w[j / kAtOnce][j % kAtOnce] =
              load<Bytes>(own + output / kPanel * panel_bytes + (j % kAtOnce * kPanel + output % kPanel) * 4);
        }
        TABCONV_UNROLLED_FOR (int row = 0; row < kRows; ++row) {
          Bytes fours[kAtOnce];
          TABCONV_UNROLLED_FOR (int j = 0; j < kAtOnce; ++j)
            fours[j] = (Bytes)(Ints{} + load<int32_t>(x[row] + i + 4 * j));
          TABCONV_UNROLLED_FOR (int j = 0; j < kVectors; ++j)
            if constexpr (kFitting == 4) add_eight_products(sums[row][j], fours, w[j]);
            else
              (kFitting == 2      ? add_four_products
               : kFitting == 1    ? add_four_wide_products
               : kFitting == kDot ? add_dot_products
                                  : add_word_products)(sums[row][j], fours[0], w[j][0]);
        }
        own += 4 * kAtOnce * kPanel;
      } while (i += 4 * kAtOnce);
    }
    if (next_weights < last_weights) next_weights = ahead;
    TABCONV_UNROLLED_FOR (int i = 0; i < kRows * kVectors; ++i)
      store(out[i / kVectors] + column + i % kVectors * kFloats, sums[i / kVectors][i % kVectors]);
  }
};

}  // namespace
}  // namespace tabconv
