// Arithmetic on bytes and 16-bit words. Words are unsigned here so that their sums may wrap around.
#pragma once

#include "simd/vectors.h"

namespace tabconv {
namespace {

typedef int16_t Shorts __attribute__((vector_size(kVectorBytes)));
typedef uint8_t Bytes16 __attribute__((vector_size(16)));
typedef uint16_t Words8 __attribute__((vector_size(16)));
typedef uint32_t Unsigned4 __attribute__((vector_size(16)));
typedef uint32_t Unsigned8 __attribute__((vector_size(32)));

// Each word is the sum of two products of a level, from 0 to 127, and a signed weight. That cannot saturate.
inline Words byte_products(Bytes levels, Bytes weights) {
#ifdef TABCONV_AVX512
  return (Words)_mm512_maddubs_epi16((__m512i)levels, (__m512i)weights);
#elif defined(TABCONV_AVX2)
  return (Words)_mm256_maddubs_epi16((__m256i)levels, (__m256i)weights);
#elif defined(TABCONV_NEON)
  const int8x16_t x = (int8x16_t)levels, y = (int8x16_t)weights;
  return (Words)vpaddq_s16(vmull_s8(vget_low_s8(x), vget_low_s8(y)), vmull_high_s8(x, y));
#elif defined(TABCONV_WASM_RELAXED)
  return (Words)wasm_i16x8_relaxed_dot_i8x16_i7x16((v128_t)weights, (v128_t)levels);
#else
  const Words x = (Words)levels, y = (Words)weights;
  return (x & 255) * (Words)((Shorts)(y << 8) >> 8) + (x >> 8) * (Words)((Shorts)y >> 8);
#endif
}

inline void add_byte_products(Words& sums, Bytes levels, const uint8_t* weights) {
#ifdef TABCONV_ASSEMBLY  // or GCC 12 spills the sums
  Words products;
  asm("vpmaddubsw %3, %2, %1\n\tvpaddw %1, %0, %0"
      : "+v"(sums), "=&v"(products)
      : "v"(levels), "m"(*reinterpret_cast<const uint8_t (*)[kVectorBytes]>(weights)));
#else
  sums += byte_products(levels, load<Bytes>(weights));
#endif
}

// Each lane gains four products. Arm's instruction is signed, so it takes each level less 128.
inline void add_dot_products(Ints& sums, Bytes levels, Bytes weights) {
#if defined(TABCONV_AVX512_VNNI) && defined(TABCONV_ASSEMBLY)  // or GCC 12 copies the sums
  asm("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(levels), "v"(weights));
#elif defined(TABCONV_AVX_VNNI)
  asm("%{vex%} vpdpbusd %2, %1, %0" : "+x"(sums) : "x"(levels), "x"(weights));
#elif defined(TABCONV_NEON) && defined(__ARM_FEATURE_DOTPROD)
  sums = (Ints)vdotq_s32((int32x4_t)sums, (int8x16_t)(levels ^ 128), (int8x16_t)weights);
#else
  for (int i = 0; i < kVectorBytes; ++i) sums[i / 4] += levels[i] * static_cast<int8_t>(weights[i]);
#endif
}

// Each lane gains four products. Levels must have 7 bits.
inline void add_four_products(Ints& sums, Bytes levels, Bytes weights) {
#ifdef TABCONV_NEON
  sums = (Ints)vpadalq_s16((int32x4_t)sums, (int16x8_t)byte_products(levels, weights));
#elif defined(TABCONV_WASM_RELAXED)
  sums = (Ints)wasm_i32x4_relaxed_dot_i8x16_i7x16_add((v128_t)weights, (v128_t)levels, (v128_t)sums);
#else
  sums = in_register(sums + pair_products((Ints)byte_products(levels, weights), Ints{} + 0x10001));
#endif
}

// Each lane gains eight products. Levels must have 7 bits and weights be within ±64.
inline void add_eight_products(Ints& sums, const Bytes (&levels)[2], const Bytes (&weights)[2]) {
#ifdef TABCONV_AVX2  // in assembly, or GCC 12 spills the sums
  static const Ints ones = Ints{} + 0x10001;
  Words first, second;
  asm("vpmaddubsw %5, %3, %1\n\tvpmaddubsw %6, %4, %2\n\tvpaddw %2, %1, %1\n\tvpmaddwd %7, %1, %1\n\tvpaddd %1, %0, %0"
      : "+x"(sums), "=&x"(first), "=&x"(second)
      : "x"(levels[0]), "x"(levels[1]), "x"(weights[0]), "x"(weights[1]), "xm"(ones));
#else
  const Words words = byte_products(levels[0], weights[0]) + byte_products(levels[1], weights[1]);
#ifdef TABCONV_NEON
  sums = (Ints)vpadalq_s16((int32x4_t)sums, (int16x8_t)words);
#else
  sums += pair_products((Ints)words, Ints{} + 0x10001);
#endif
#endif
}

// Each lane gains four products of any levels, which are first widened to 16 bits.
inline void add_four_wide_products(Ints& sums, Bytes levels, Bytes weights) {
  const Words x = (Words)levels, y = (Words)weights;
  sums = in_register(sums + pair_products((Ints)(x & 255), (Ints)((Shorts)(y << 8) >> 8)));
  sums = in_register(sums + pair_products((Ints)(x >> 8), (Ints)((Shorts)y >> 8)));
}

// Each lane gains two products of signed 16-bit numbers.
inline void add_word_products(Ints& sums, Bytes x, Bytes y) {
  sums = in_register(add_pair_products(sums, (Ints)x, (Ints)y));
}

// A byte for each word.
inline Words load_as_words(const uint8_t* from) {
#ifdef TABCONV_AVX512
  return (Words)_mm512_cvtepu8_epi16(load<__m256i>(from));
#elif defined(TABCONV_AVX2)
  return (Words)_mm256_cvtepu8_epi16(load<__m128i>(from));
#elif defined(TABCONV_WASM)
  return (Words)wasm_u16x8_load8x8(from);
#else
  typedef uint8_t HalfBytes __attribute__((vector_size(kVectorBytes / 2)));
  return __builtin_convertvector(load<HalfBytes>(from), Words);
#endif
}

// A byte for each lane.
template <typename Byte = uint8_t>
inline Ints load_widened(const uint8_t* from) {
  [[maybe_unused]] constexpr bool kSigned = Byte(-1) < 0;
#ifdef TABCONV_AVX512
  const auto bytes = load<__m128i>(from);
  return (Ints)(kSigned ? _mm512_maskz_cvtepi8_epi32(0xffff, bytes) : _mm512_maskz_cvtepu8_epi32(0xffff, bytes));
#elif defined(TABCONV_AVX2)
  const __m128i bytes = _mm_loadl_epi64(reinterpret_cast<const __m128i*>(from));
  return (Ints)(kSigned ? _mm256_cvtepi8_epi32(bytes) : _mm256_cvtepu8_epi32(bytes));
#elif defined(TABCONV_WASM)
  const v128_t bytes = wasm_v128_load32_zero(from);
  return (Ints)(kSigned ? wasm_i32x4_extend_low_i16x8(wasm_i16x8_extend_low_i8x16(bytes))
                        : wasm_u32x4_extend_low_u16x8(wasm_u16x8_extend_low_u8x16(bytes)));
#else
  Ints numbers = {};
  for (int i = 0; i < kFloats; ++i) numbers[i] = static_cast<Byte>(from[i]);
  return numbers;
#endif
}

inline Ints low_words(Words words) { return pair_products((Ints)words, Ints{} + 1); }
inline Ints high_words(Words words) { return (Ints)words >> 16; }

// Stores kCount vectors of numbers up to 255, a byte for each. Negative ones give 0.
template <int kCount>
inline void store_as_bytes(uint8_t* to, const Ints* numbers) {
  int j = 0;
#ifdef TABCONV_AVX512
  if constexpr (kCount == 4) {
    const auto* x = reinterpret_cast<const __m512i*>(numbers);
    const __m512i bytes = _mm512_packus_epi16(_mm512_packs_epi32(x[0], x[1]), _mm512_packs_epi32(x[2], x[3]));
    const Ints places = {0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15};
    return store(to, _mm512_maskz_permutexvar_epi32(0xffff, (__m512i)places, bytes));
  }
#endif
#ifdef TABCONV_AVX2
  const auto* x = reinterpret_cast<const __m256i*>(numbers);
  TABCONV_UNROLLED_FOR (; j + 4 <= kCount; j += 4) {
    const __m256i bytes =
        _mm256_packus_epi16(_mm256_packs_epi32(x[j], x[j + 1]), _mm256_packs_epi32(x[j + 2], x[j + 3]));
    store(to + j * kFloats, _mm256_permutevar8x32_epi32(bytes, _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7)));
  }
  for (; j < kCount; ++j) {
    const __m128i words = _mm_packs_epi32(_mm256_castsi256_si128(x[j]), _mm256_extracti128_si256(x[j], 1));
    store(to + j * kFloats, _mm_cvtsi128_si64(_mm_packus_epi16(words, words)));
  }
#elif defined(TABCONV_WASM)
  const auto words = [&](int i, int other) {
    return wasm_i16x8_narrow_i32x4((v128_t)numbers[i], (v128_t)numbers[other]);
  };
  TABCONV_UNROLLED_FOR (; j + 4 <= kCount; j += 4)
    store(to + j * kFloats, wasm_u8x16_narrow_i16x8(words(j, j + 1), words(j + 2, j + 3)));
  for (; j < kCount; ++j) store(to + j * kFloats, wasm_u8x16_narrow_i16x8(words(j, j), words(j, j))[0]);
#else
  typedef uint8_t Narrow __attribute__((vector_size(kFloats)));
  TABCONV_UNROLLED_FOR (; j < kCount; ++j)
    store(to + j * kFloats, __builtin_convertvector(larger(numbers[j], Ints{}), Narrow));
#endif
}

// Places must be below 16. In WebAssembly 255 is allowed too, and gives 0.
inline Bytes16 shuffled(Bytes16 bytes, Bytes16 places) {
#if defined(TABCONV_AVX512) || defined(TABCONV_AVX2)
  return (Bytes16)_mm_shuffle_epi8((__m128i)bytes, (__m128i)places);
#elif defined(TABCONV_NEON)
  return (Bytes16)vqtbl1q_u8((uint8x16_t)bytes, (uint8x16_t)places);
#elif defined(TABCONV_WASM_RELAXED)
  return (Bytes16)wasm_i8x16_relaxed_swizzle((v128_t)bytes, (v128_t)places);
#elif defined(TABCONV_WASM)
  return (Bytes16)wasm_i8x16_swizzle((v128_t)bytes, (v128_t)places);
#else
  Bytes16 picked = {};
  for (int i = 0; i < 16; ++i) picked[i] = bytes[places[i]];
  return picked;
#endif
}

// Bit i says whether word i is zero.
inline unsigned zero_mask(Words8 words) {
#ifdef __SSE2__
  return _mm_movemask_epi8(_mm_packs_epi16((__m128i)(words == 0), _mm_setzero_si128()));
#elif defined(TABCONV_NEON)
  return vaddvq_u16((uint16x8_t)((Words8)(words == 0) & Words8{1, 2, 4, 8, 16, 32, 64, 128}));
#elif defined(TABCONV_WASM)
  return wasm_i16x8_bitmask((v128_t)(words == 0));
#else
  unsigned mask = 0;
  for (int i = 0; i < 8; ++i) mask |= (words[i] == 0) << i;
  return mask;
#endif
}

inline Unsigned8 wide(Words8 words) {
#if defined(TABCONV_AVX512) || defined(TABCONV_AVX2)  // GCC's own conversion takes five instructions
  return (Unsigned8)_mm256_cvtepu16_epi32((__m128i)words);
#else
  return __builtin_convertvector(words, Unsigned8);
#endif
}

// The squares of sixteen levels, in four sums.
inline Unsigned4 squares(Bytes16 levels) {
#if defined(TABCONV_AVX512) || defined(TABCONV_AVX2)
  return (Unsigned4)_mm_madd_epi16(_mm_maddubs_epi16((__m128i)levels, (__m128i)levels), _mm_set1_epi16(1));
#else
  const Words8 low = (Words8)levels & 255, high = (Words8)levels >> 8;
  const Unsigned4 pairs = (Unsigned4)(low * low + high * high);
  return (pairs & 0xffff) + (pairs >> 16);
#endif
}

}  // namespace
}  // namespace tabconv
