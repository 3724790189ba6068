// Look up table rows and add them.
//
// An int8 row is stored as 32 words: word i holds entry i + 128 in its low byte and entry 32 + i + 128 in
// its high byte. Adding whole words, and the high bytes on their own, sums 64 entries with no unpacking:
// the sum of the low bytes is the first total less 256 times the second, modulo 2^16.
#pragma once

#include "simd.h"

namespace tabconv {
namespace {

constexpr int kRowWords = kOutputBlock / 2;
constexpr int kRowVectors = kOutputBlock / kVectorBytes;
constexpr int kMaxWordTerms = 256;  // 256 × 255 fits in 16 bits
constexpr int kCachedRows = 256;    // table rows that stay in the first-level cache beside the sums

struct WordSums {
  uint16_t words[kRowWords], high[kRowWords];
};

inline void add_rows(WordSums& sums, const uint8_t* table, Size stride, const Code* codes, Size count) {
  Words words[kRowVectors], high[kRowVectors];
  for (int part = 0; part < kRowVectors; ++part) {
    words[part] = load<Words>(sums.words + part * kVectorBytes / 2);
    high[part] = load<Words>(sums.high + part * kVectorBytes / 2);
  }
#pragma GCC unroll 4
  for (Size s = 0; s < count; ++s, table += stride) {
    const uint8_t* row = table + Size{codes[s]} * kOutputBlock;
    for (int part = 0; part < kRowVectors; ++part) {
      const Words entries = load<Words>(row + part * kVectorBytes);
      words[part] += entries;
      high[part] += entries >> 8;
    }
  }
  for (int part = 0; part < kRowVectors; ++part) {
    store(sums.words + part * kVectorBytes / 2, words[part]);
    store(sums.high + part * kVectorBytes / 2, high[part]);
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

// The codes that one tap reads at one position, or null in the padding.
inline const Code* codes_under(const Lookup& job, Size image, Size position, Size tap) {
  const Size pixel = job.sources[position * job.taps + tap];
  return pixel < 0 ? nullptr : job.codes + (image * job.pixels + pixel) * job.s;
}

inline float activated(float value, bool relu) { return relu && value < 0 ? 0 : value; }

void lookup_int8(const Lookup& job, Range tile, Size block) {
  const Size count = tile.end - tile.begin, stride = job.k * kOutputBlock;
  alignas(64) WordSums sums[kTile];
  alignas(64) int32_t totals[kTile][kOutputBlock];
  int32_t terms[kTile] = {};
  std::memset(sums, 0, count * sizeof sums[0]);
  std::memset(totals, 0, count * sizeof totals[0]);

  // With many positions, all of them use a few subspaces' rows while those are in the cache.
  const Size chunk = count >= job.k && job.k <= 64 ? kCachedRows / job.k : kMaxWordTerms;
  Size pending = 0;
  for (Size tap = 0; tap < job.taps; ++tap) {
    const Code* codes[kTile];
    WordSums* targets[kTile];
    Size live = 0, image = tile.begin / job.positions, position = tile.begin % job.positions;
    for (Size p = 0; p < count; ++p) {
      if ((codes[live] = codes_under(job, image, position, tap))) targets[live++] = sums + p, terms[p] += job.s;
      if (++position == job.positions) position = 0, ++image;
    }
    const uint8_t* table = static_cast<const uint8_t*>(job.table) + (block * job.taps + tap) * job.s * stride;
    for (Size s = 0; live && s < job.s; s += chunk) {
      const Size step = smaller(chunk, job.s - s);
      if (pending + step > kMaxWordTerms) widen(sums, totals, count), pending = 0;
      pending += step;
      for (Size p = 0; p < live; ++p) add_rows(*targets[p], table + s * stride, stride, codes[p] + s, step);
    }
  }
  widen(sums, totals, count);

  const Size first = block * kOutputBlock, width = smaller(kOutputBlock, job.outputs - first);
  const float *scale = job.scale + first, *bias = job.bias + first;
  const bool relu = job.relu;
  for (Size p = 0; p < count; ++p) {
    float* out = job.out + (tile.begin + p) * job.outputs + first;
    for (Size o = 0; o < width; ++o)
      out[o] = activated(static_cast<float>(totals[p][o] - 128 * terms[p]) * scale[o] + bias[o], relu);
  }
}

void lookup_float(const Lookup& job, Range tile, Size block) {
  const Size first = block * kOutputBlock, width = smaller(kOutputBlock, job.outputs - first);
  float sums[kTile][kOutputBlock];
  std::memset(sums, 0, (tile.end - tile.begin) * sizeof sums[0]);
  for (Size tap = 0; tap < job.taps; ++tap) {
    const float* table = static_cast<const float*>(job.table) + tap * job.s * job.k * job.outputs + first;
    for (Size p = tile.begin; p < tile.end; ++p) {
      const Code* codes = codes_under(job, p / job.positions, p % job.positions, tap);
      for (Size s = 0; codes && s < job.s; ++s) {
        const float* row = table + (s * job.k + codes[s]) * job.outputs;
        for (Size o = 0; o < width; ++o) sums[p - tile.begin][o] += row[o];
      }
    }
  }
  for (Size p = tile.begin; p < tile.end; ++p)
    for (Size o = 0; o < width; ++o)
      job.out[p * job.outputs + first + o] = activated(sums[p - tile.begin][o] + job.bias[first + o], job.relu);
}

}  // namespace
}  // namespace tabconv
