// Shuffles within each 16 bytes of a vector, which every instruction set does in one step.
#pragma once

#include "simd/bytes.h"

namespace tabconv {
namespace {

constexpr int kLaneBytes = 16;

#if defined(TABCONV_AVX512) || defined(TABCONV_AVX2) || defined(TABCONV_NEON) || defined(TABCONV_WASM)
constexpr bool kHasShuffles = true;
#else
constexpr bool kHasShuffles = false;
#endif

// A place below 16 picks one of these entries, and 255 gives 0.
inline Bytes looked_up(const uint8_t* entries, Bytes places) {
#ifdef TABCONV_AVX512
  return (Bytes)_mm512_shuffle_epi8(_mm512_maskz_broadcast_i32x4(0xffff, load<__m128i>(entries)), (__m512i)places);
#elif defined(TABCONV_AVX2)
  return (Bytes)_mm256_shuffle_epi8(_mm256_broadcastsi128_si256(load<__m128i>(entries)), (__m256i)places);
#elif defined(TABCONV_NEON)
  return (Bytes)vqtbl1q_u8(vld1q_u8(entries), (uint8x16_t)places);
#elif defined(TABCONV_WASM)
  return shuffled(load<Bytes>(entries), places);
#else
  Bytes picked = {};
  for (int i = 0; i < kVectorBytes; ++i) picked[i] = places[i] < kLaneBytes ? entries[places[i]] : 0;
  return picked;
#endif
}

// Each sum gains the four of 64 unsigned entries that its places pick. kWide needs Target::has_wide_shuffle.
template <bool kWide>
TABCONV_INLINE inline void add_four_entries(Ints& sums, const uint8_t* entries, Bytes places) {
#if defined(TABCONV_AVX512_VNNI) && defined(TABCONV_ASSEMBLY)
  if constexpr (kWide) {  // in assembly, so that nothing else is compiled for VBMI
    Bytes picked;
    asm("vpermb %3, %2, %1\n\tvpdpbusd %4, %1, %0"
        : "+v"(sums), "=&v"(picked)
        : "v"(places), "v"(load<Bytes>(entries)), "v"(Bytes{} + 1));
    return;
  }
#endif
  for (int i = 0; i < kVectorBytes; ++i) sums[i / 4] += entries[places[i]];
}

// In each lane, a square of four numbers a side.
TABCONV_INLINE inline void transpose_lanes(Ints (&rows)[4]) {
#ifdef TABCONV_AVX512
  TABCONV_UNROLLED_FOR (int round = 0; round < 2; ++round) {
    const __m512i x[4] = {(__m512i)rows[0], (__m512i)rows[1], (__m512i)rows[2], (__m512i)rows[3]};
    TABCONV_UNROLLED_FOR (int i = 0; i < 2; ++i) {
      rows[2 * i] = (Ints)_mm512_maskz_unpacklo_epi32(0xffff, x[i], x[i + 2]);
      rows[2 * i + 1] = (Ints)_mm512_maskz_unpackhi_epi32(0xffff, x[i], x[i + 2]);
    }
  }
#else
  const Ints x[4] = {rows[0], rows[1], rows[2], rows[3]};
  for (int row = 0; row < 4; ++row)
    for (int i = 0; i < kFloats; ++i) rows[row][i] = x[i % 4][i / 4 * 4 + row];
#endif
}

}  // namespace
}  // namespace tabconv
