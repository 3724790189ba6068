// Look up table rows and add them.
//
// A packed int8 table holds each entry less the smallest of its k, so entries are small and unsigned. The rows of
// `group` subspaces are first added as bytes, which the packer has checked cannot overflow. Those sums are then
// added as 16-bit words, and their high bytes once more on their own: the sum of the low bytes is the first total
// less 256 times the second, modulo 2^16. Word i of a row holds output i in its low byte and 32 + i in its high.
#pragma once

#include "tile.h"

namespace tabconv {
namespace {

constexpr int kRowWords = kOutputBlock / 2;
constexpr int kRowVectors = kOutputBlock / kVectorBytes;
constexpr int kMaxWordTerms = 256;  // 256 × 255 fits in 16 bits
constexpr int kCachedRows = 256;    // table rows that stay in the first-level cache beside the sums

struct WordSums {
  uint16_t words[kRowWords], high[kRowWords];
};

struct Reader {
  const Code* codes;
  WordSums* sums;
};

// Hides how a pointer was computed, or GCC repeats that arithmetic for every row.
template <typename T>
inline T* opaque(T* pointer) {
  asm("" : "+r"(pointer));
  return pointer;
}

// Adds, for each reader, one row from each of `count` subspaces. kK and kCount are 0 if not known at compile time.
// `more` says that as many subspaces follow these.
template <int kGroup, int kK, int kCount>
void add_rows(const Reader* reader, const Reader* end, const uint8_t* table, Size first, Size k, Size count, bool more) {
  const Size stride = (kK ? kK : k) * kOutputBlock, subspaces = kCount ? kCount : count;
  table = opaque(table + first * stride);
  // Rows are read in no order that the processor could foresee, so the next chunk's are asked for now: all of
  // them if there are many readers, else just the ones that will be read.
  const uint8_t* next = table + subspaces * stride;
  const bool many = end - reader >= (kK ? kK : k) / 2;
  const Size lines = many ? blocks_of(subspaces * stride / kOutputBlock, end - reader) : 0;
  for (; reader < end; ++reader) {
    const Code* codes = opaque(reader->codes + first);
    for (Size line = 0; line < lines; ++line, next += kOutputBlock) __builtin_prefetch(next, 0, 2);
    if (!many && more)
      for (Size s = 0; s < subspaces; ++s) __builtin_prefetch(next + s * stride + Size{codes[subspaces + s]} * kOutputBlock);
    WordSums& sums = *reader->sums;
    Words words[kRowVectors], high[kRowVectors];
    for (int part = 0; part < kRowVectors; ++part) {
      words[part] = load<Words>(sums.words + part * kVectorBytes / 2);
      high[part] = load<Words>(sums.high + part * kVectorBytes / 2);
    }
#pragma GCC unroll 4
    for (Size s = 0; s < subspaces; s += kGroup) {
      Bytes bytes[kRowVectors] = {};
      for (int member = 0; member < kGroup; ++member) {
        const uint8_t* row = table + Size{codes[s + member]} * kOutputBlock;
        for (int part = 0; part < kRowVectors; ++part)
          bytes[part] += load<Bytes>(row + (s + member) * stride + part * kVectorBytes);
      }
      for (int part = 0; part < kRowVectors; ++part) {
        words[part] += (Words)bytes[part];
        high[part] += (Words)bytes[part] >> 8;
      }
    }
    for (int part = 0; part < kRowVectors; ++part) {
      store(sums.words + part * kVectorBytes / 2, words[part]);
      store(sums.high + part * kVectorBytes / 2, high[part]);
    }
  }
}

using AddRows = decltype(&add_rows<1, 0, 0>);

template <int kK, int kCount>
AddRows add_rows_in_groups(Size group) {
  switch (group) {
    case 8: return add_rows<8, kK, kCount>;
    case 4: return add_rows<4, kK, kCount>;
    case 2: return add_rows<2, kK, kCount>;
    default: return add_rows<1, kK, kCount>;
  }
}

inline void widen(WordSums* sums, int32_t (*totals)[kOutputBlock], Size count) {
  for (Size p = 0; p < count; ++p) {
    for (int i = 0; i < kRowWords; ++i) {
      totals[p][i] += static_cast<uint16_t>(sums[p].words[i] - (sums[p].high[i] << 8));
      totals[p][kRowWords + i] += sums[p].high[i];
    }
    sums[p] = {};
  }
}

inline void start_from_floors(const Step& step, const Tile& tile, int32_t (*totals)[kOutputBlock]) {
  const int32_t* floors = step.floors + tile.block * step.taps * kOutputBlock;
  alignas(64) int32_t all_taps[kOutputBlock] = {};
  for (Size tap = 0; tap < step.taps; ++tap)
    for (int o = 0; o < kOutputBlock; ++o) all_taps[o] += floors[tap * kOutputBlock + o];
  for (Size p = 0; p < tile.count; ++p) {
    for (int o = 0; o < kOutputBlock; o += kFloats) store(totals[p] + o, load<Ints>(all_taps + o));
    for (Size tap = 0; tap < step.taps; ++tap)
      if (tile.sources[p][tap] < 0)
        for (int o = 0; o < kOutputBlock; o += kFloats)
          store(totals[p] + o, load<Ints>(totals[p] + o) - load<Ints>(floors + tap * kOutputBlock + o));
  }
}

void lookup_int8(const Step& step, Tile& tile) {
  const Size s = step.channels, k = step.k;
  alignas(64) WordSums sums[kTile];
  alignas(64) int32_t totals[kTile][kOutputBlock];
  std::memset(sums, 0, tile.count * sizeof sums[0]);
  start_from_floors(step, tile, totals);

  // All positions use a few subspaces' rows while those are in the cache.
  const Size chunk = k <= 32 ? smaller(kCachedRows / k / 8 * 8, kMaxWordTerms) : 32;
  const AddRows add_any = add_rows_in_groups<0, 0>(step.group);
  const AddRows add_chunk = k == 16 ? add_rows_in_groups<16, kCachedRows / 16>(step.group) : add_any;
  Size pending = 0;
  for (Size tap = 0; tap < step.taps; ++tap) {
    Reader readers[kTile];
    Reader* end = readers;
    for (Size p = 0; p < tile.count; ++p)
      if (const Code* codes = tile.under<Code>(step, p, tap)) *end++ = {codes, sums + p};
    const auto* table = static_cast<const uint8_t*>(step.weights) + (tile.block * step.taps + tap) * s * k * kOutputBlock;
    for (Size first = 0; end > readers && first < s; first += chunk) {
      const Size count = smaller(chunk, s - first);
      if (pending + count > kMaxWordTerms * step.group) widen(sums, totals, tile.count), pending = 0;
      pending += count;
      (count == chunk ? add_chunk : add_any)(readers, end, table, first, k, count, first + 2 * count <= s);
    }
  }
  widen(sums, totals, tile.count);

  for (int o = 0; o < kOutputBlock; o += kFloats) {
    const Floats scale = load<Floats>(step.scale + tile.first + o), bias = load<Floats>(step.bias + tile.first + o);
    for (Size p = 0; p < tile.count; ++p)
      store(tile.values[p] + o, __builtin_convertvector(load<Ints>(totals[p] + o), Floats) * scale + bias);
  }
}

void lookup_float(const Step& step, Tile& tile) {
  const Size s = step.channels;
  for (Size p = 0; p < tile.count; ++p)
    tile.across([&](Size width) TABCONV_INLINE {
      float sums[kOutputBlock] = {};
      for (Size tap = 0; tap < step.taps; ++tap) {
        const Code* codes = tile.under<Code>(step, p, tap);
        const float* table = static_cast<const float*>(step.weights) + tap * s * step.k * step.outputs + tile.first;
        for (Size i = 0; codes && i < s; ++i)
          for (Size o = 0; o < width; ++o) sums[o] += table[(i * step.k + codes[i]) * step.outputs + o];
      }
      for (Size o = 0; o < width; ++o) tile.values[p][o] = sums[o] + step.bias[tile.first + o];
    });
}

}  // namespace
}  // namespace tabconv
