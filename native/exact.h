// The operations that stay in float32: copies, pooling and dense layers.
#pragma once

#include "tile.h"

namespace tabconv {
namespace {

// Writes to `out`, whose rows are `stride` apart. Padding gives zeros.
void copy(const Step& step, const Tile& tile, float* __restrict out, Size stride) {
  const Size along = step.planar_input ? step.pixels : 1, across = step.planar_input ? 1 : step.channels;
  const float* input = static_cast<const float*>(step.input) + tile.first * along;
  for (Size p = 0; p < tile.count; ++p, out += stride) {
    const Size pixel = tile.sources[p][0];
    const float* values = input + tile.origin[p] * step.channels + (pixel < 0 ? 0 : pixel) * across;
    const auto fill = [&](Size width) TABCONV_INLINE {
      for (Size o = 0; o < width; ++o) out[o] = pixel < 0 ? 0 : values[o * along];
    };
    tile.width == 3 ? fill(3) : fill(tile.width);  // an image's colours
  }
}

template <typename Combine>
void pool(const Step& step, Tile& tile, float start, Combine combine) {
  constexpr int kVectors = kOutputBlock / kFloats;
  alignas(64) float partial[kOutputBlock] = {};
  for (Size p = 0; p < tile.count; ++p) {
    Floats pooled[kVectors];
    for (Floats& vector : pooled) vector = splat(start);
    for (Size tap = 0; tap < step.taps; ++tap) {
      const float* values = tile.under<float>(step, p, tap);
      if (!values) continue;
      values += tile.first;
      if (tile.width < kOutputBlock) values = static_cast<float*>(std::memcpy(partial, values, tile.width * 4));
      for (int i = 0; i < kVectors; ++i) pooled[i] = combine(pooled[i], load<Floats>(values + i * kFloats));
    }
    for (int i = 0; i < kVectors; ++i) store(tile.values[p] + i * kFloats, pooled[i]);
  }
}

void max_pool(const Step& step, Tile& tile) {
  // A NaN must survive, as in PyTorch: `larger` keeps an old one, and all bits set is a new one.
  pool(step, tile, -__builtin_inff(), [](Floats top, Floats x) { return (Floats)((Ints)larger(x, top) | (x != x)); });
}

void average_pool(const Step& step, Tile& tile) {
  pool(step, tile, 0, [](Floats sum, Floats x) { return sum + x; });
  for (Size p = 0; p < tile.count; ++p) {
    const float weight = static_cast<const float*>(step.weights)[(tile.range.begin + p) % step.positions];
    for (float& value : tile.values[p]) value *= weight;
  }
}

// Six positions by so many vectors of outputs fill the registers.
void dense(const Step& step, Tile& tile) {
  constexpr int kRows = 6, kVectors = kRegisters / 8;
  const Size run = step.run, depth = step.taps * run;
  for (Size column = 0; column < tile.width; column += kVectors * kFloats) {
    const Size output = tile.first + column, next = kFloats < kPanel ? kFloats : depth * kPanel;
    for (Size first = 0; first < tile.count; first += kRows) {
      const float* weights = static_cast<const float*>(step.weights) + output / kPanel * depth * kPanel + output % kPanel;
      Floats sums[kRows][kVectors];
#pragma GCC unroll 8
      for (int row = 0; row < kRows; ++row)
        for (int j = 0; j < kVectors; ++j) sums[row][j] = load<Floats>(step.bias + output + j * kFloats);
      for (Size tap = 0; tap < step.taps; ++tap) {
        const float* x[kRows];
#pragma GCC unroll 8
        for (int row = 0; row < kRows; ++row) {
          const Size p = smaller(first + row, tile.count - 1);
          x[row] = static_cast<const float*>(step.input) + (tile.origin[p] + tile.sources[p][tap]) * step.channels;
        }
        for (Size i = 0; i < run; ++i, weights += kPanel) {
          Floats w[kVectors];
          for (int j = 0; j < kVectors; ++j) w[j] = load<Floats>(weights + j * next);
#pragma GCC unroll 8
          for (int row = 0; row < kRows; ++row)
            for (int j = 0; j < kVectors; ++j) sums[row][j] = multiply_add(splat(x[row][i]), w[j], sums[row][j]);
        }
      }
#pragma GCC unroll 8
      for (int row = 0; row < kRows; ++row)
        for (int j = 0; j < kVectors && first + row < tile.count; ++j)
          store(tile.values[first + row] + column + j * kFloats, sums[row][j]);
    }
  }
}

}  // namespace
}  // namespace tabconv
