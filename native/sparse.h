// Lookups in a table whose row 0 is zero. Each pixel's other codes are listed once, and only those rows are added.
//
// A list is its length and then the rows' numbers among all s × k. Entries are packed as in lookup.h, each raised by
// the same kSparseFloor, so that a total needs only the count of its rows to be lowered again.
#pragma once

#include "lookup.h"

namespace tabconv {
namespace {

void list_rows(const Step& step, Range pixels) {
  const Size s = step.channels, k = step.k;
  for (Size pixel = pixels.begin; pixel < pixels.end; ++pixel) {
    const Code* codes = static_cast<const Code*>(step.input) + pixel * s;
    int32_t* list = static_cast<int32_t*>(step.output) + pixel * (1 + s);
    Size length = 0;
    for (Size i = 0; i < s; ++i) {  // no branch could foresee the zeros, so each is written and then overwritten
      list[1 + length] = static_cast<int32_t>(i * k + codes[i]);
      length += codes[i] != 0;
    }
    list[0] = static_cast<int32_t>(length);
  }
}

inline void add_listed(WordSums& sums, const uint8_t* table, const int32_t* rows, Size count) {
  Words words[kRowVectors], high[kRowVectors];
  for (int part = 0; part < kRowVectors; ++part) {
    words[part] = load<Words>(sums.words + part * kVectorBytes / 2);
    high[part] = load<Words>(sums.high + part * kVectorBytes / 2);
  }
  for (Size i = 0; i < count; ++i) {
    const uint8_t* row = table + Size{rows[i]} * kOutputBlock;
    for (int part = 0; part < kRowVectors; ++part) {
      const Words entries = in_register(load<Words>(row + part * kVectorBytes));
      words[part] += entries, high[part] += entries >> 8;
    }
  }
  for (int part = 0; part < kRowVectors; ++part) {
    store(sums.words + part * kVectorBytes / 2, words[part]);
    store(sums.high + part * kVectorBytes / 2, high[part]);
  }
}

void lookup_sparse(const Step& step, Tile& tile) {
  const Size s = step.channels, tap_rows = s * step.k;
  alignas(64) WordSums sums[kTile];
  int32_t pending[kTile] = {};  // rows in each position's words
  std::memset(sums, 0, tile.count * sizeof sums[0]);
  std::memset(tile.values, 0, tile.count * sizeof tile.values[0]);  // they hold 32-bit totals until the end
  const auto total = [&](Size p, int o, Ints sum) { return load<Ints>(tile.values[p] + o) + sum + kSparseFloor * pending[p]; };

  for (Size tap = 0; tap < step.taps; ++tap) {
    const auto* table = static_cast<const uint8_t*>(step.weights) + (tile.block * step.taps + tap) * tap_rows * kOutputBlock;
    for (Size p = 0; p < tile.count; ++p) {
      if (tile.sources[p][tap] < 0) continue;
      const int32_t* list = static_cast<const int32_t*>(step.input) + (tile.origin[p] + tile.sources[p][tap]) * (1 + s);
      for (Size left = *list++; left > 0;) {
        const Size count = smaller(left, kMaxWordTerms);
        if (pending[p] + count > kMaxWordTerms) {
          widen(sums[p], [&](int o, Ints sum) { store(tile.values[p] + o, total(p, o, sum)); });
          sums[p] = {}, pending[p] = 0;
        }
        add_listed(sums[p], table, list, count);
        pending[p] += count, list += count, left -= count;
      }
    }
  }
  const float *scale = step.scale + tile.first, *bias = step.bias + tile.first;
  for (Size p = 0; p < tile.count; ++p)
    widen(sums[p], [&](int o, Ints sum) {
      store(tile.values[p] + o, __builtin_convertvector(total(p, o, sum), Floats) * load<Floats>(scale + o) + load<Floats>(bias + o));
    });
}

}  // namespace
}  // namespace tabconv
