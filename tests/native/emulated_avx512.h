// AVX-512's intrinsics on any x86 processor: SIMDe's, and those that its version 0.7 lacks.
#pragma once

#include <immintrin.h>

#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>

#include <cstdint>
#include <cstring>

#define TABCONV_AVX512

template <typename Item>
static void copy_masked(void* to, unsigned mask, const void* from) {
  for (int i = 0; i < 16; ++i)
    if (mask >> i & 1) std::memcpy(static_cast<Item*>(to) + i, static_cast<const Item*>(from) + i, sizeof(Item));
}

template <typename Vector, typename Item>
static Vector load_masked(unsigned mask, const void* from) {
  Vector vector = {};
  return copy_masked<Item>(&vector, mask, from), vector;
}

static int32_t as_int32(double x) { return x >= INT32_MIN && x <= INT32_MAX ? static_cast<int32_t>(x) : INT32_MIN; }

template <typename Item, typename Vector>
static __m512i converted(unsigned mask, Vector vector) {
  Item items[16];
  int32_t numbers[16];
  std::memcpy(items, &vector, sizeof items);
  for (int i = 0; i < 16; ++i) numbers[i] = as_int32(items[i]);
  return load_masked<__m512i, int32_t>(mask, numbers);
}

#undef _mm256_maskz_loadu_epi16
#undef _mm512_maskz_loadu_ps
#undef _mm512_mask_storeu_ps
#undef _mm512_maskz_cvtepi8_epi32
#undef _mm512_maskz_cvtepu8_epi32
#undef _mm512_maskz_cvtepu16_epi32
#undef _mm512_maskz_cvttps_epi32
#undef _mm512_cvtepu8_epi16
#undef _mm512_madd_epi16  // it is declared with the wrong arguments
#define _mm512_madd_epi16 simde_mm512_madd_epi16
#define _mm256_maskz_loadu_epi16 load_masked<__m256i, uint16_t>
#define _mm512_maskz_loadu_ps load_masked<__m512, float>
#define _mm512_mask_storeu_ps(to, mask, x) copy_masked<float>(to, mask, &x)
#define _mm512_maskz_cvtepi8_epi32 converted<int8_t>
#define _mm512_maskz_cvtepu8_epi32 converted<uint8_t>
#define _mm512_maskz_cvtepu16_epi32 converted<uint16_t>
#define _mm512_maskz_cvttps_epi32 converted<float>
#define _mm512_cvtepu8_epi16(x) (_mm512_cvtepi8_epi16(x) & _mm512_set1_epi16(255))
