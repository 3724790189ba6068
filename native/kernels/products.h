// Sums of products of levels and int8 weights, for one block of outputs.
#pragma once

#include "kernels/tile.h"

namespace tabconv {
namespace {

// [positions, taps]: the address of each source's levels, or `padding` for -1. A thread often does several blocks of
// one tile in a row, and then works them out once.
const uintptr_t* addresses_of(const Step& step, Range range, const uint8_t* padding) {
  const Size taps = step.taps;
  auto* const addresses = reinterpret_cast<uintptr_t*>(scratch(Scratch::kStretches, sizeof(uintptr_t) * kTile * taps));
  thread_local Size serial;
  thread_local Range rows;
  if (serial == step.serial && rows.begin == range.begin && rows.end == range.end) return addresses;
  serial = step.serial, rows = range;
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

  // `out` begins at the first of these positions.
  void sum(Range positions, BlockRows out) {
    if constexpr (kTarget.dot_product) sum<0>(positions, out);
    else fitting == 4 ? sum<4>(positions, out) : fitting == 2 ? sum<2>(positions, out) : sum<1>(positions, out);
  }

 private:
  static constexpr int kMostVectors = kRegisters / 8;

  template <int kFitting, int kVectors = kMostVectors>
  void sum(Range positions, BlockRows out, Size column = 0) {
    constexpr int kRows = !kTarget.dot_product ? (kRegisters == 16 && kFitting == 4 ? 3 : 4) * (kVectors == 1 ? 2 : 1)
                          : kVectors == kMostVectors ? 6
                                                     : 8;
    for (; column + (kVectors - 1) * kFloats < width; column += kVectors * kFloats) {
      Size p = positions.begin;
      for (; p + kRows <= positions.end; p += kRows)
        multiply<kRows, kVectors, kFitting>(p, column, out + (p - positions.begin));
      if (kRows > 4 && p + kRows / 2 <= positions.end)
        multiply<kRows / 2, kVectors, kFitting>(p, column, out + (p - positions.begin)), p += kRows / 2;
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
              (kFitting == 2 ? add_four_products
               : kFitting    ? add_four_wide_products
                             : add_dot_products)(sums[row][j], fours[0], w[j][0]);
        }
        own += 4 * kAtOnce * kPanel;
      } while (i += 4 * kAtOnce);
    }
    if (next_weights < last_weights) next_weights = ahead;
    TABCONV_UNROLLED_FOR (int i = 0; i < kRows * kVectors; ++i)
      store(out[i / kVectors] + column + i % kVectors * kFloats, sums[i / kVectors][i % kVectors]);
  }
};

// The floats that the epilogue of these rows will read, or else write.
void fetch_floats_meanwhile(Products& products, const Step& step, Size first_row, Size block) {
  if (const void* floats = step.residual.data ? step.residual.data : step.planar_output ? nullptr : step.output.data)
    products.floats = reinterpret_cast<uintptr_t>(floats) + 4 * (first_row * step.outputs + block * kOutputBlock);
  products.float_bytes = 4 * step.outputs;
}

}  // namespace
}  // namespace tabconv
