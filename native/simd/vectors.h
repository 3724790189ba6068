// Vectors of TABCONV_VECTOR_BYTES bytes. The compiler maps them to the instruction set of the including file.
//
// Everything here and in the kernels has internal linkage and avoids templates of the standard library:
// otherwise the linker could hand one file's AVX-512 copy of a function to a processor without it.
#pragma once

#include <cstring>

#include "isa/target.h"

#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#elif defined(__wasm_simd128__)
#include <wasm_simd128.h>
#define TABCONV_WASM
#ifdef __wasm_relaxed_simd__
#define TABCONV_WASM_RELAXED
#endif
#endif

#if defined(__AVX512BW__) && TABCONV_VECTOR_BYTES == 64
#define TABCONV_AVX512
#ifdef __AVX512VNNI__
#define TABCONV_AVX512_VNNI
#endif
#elif defined(__AVX2__) && defined(__FMA__) && TABCONV_VECTOR_BYTES == 32
#define TABCONV_AVX2
#ifdef __AVXVNNI__
#define TABCONV_AVX_VNNI
#endif
#endif

// The tests also build the AVX-512 kernels on SIMDe's intrinsics, for any processor. That leaves out the assembly.
#if (defined(TABCONV_AVX512) || defined(TABCONV_AVX2)) && !defined(SIMDE_VERSION)
#define TABCONV_ASSEMBLY
#endif

#define TABCONV_INLINE __attribute__((always_inline))
#define TABCONV_UNROLLED_FOR _Pragma("GCC unroll 48") for

namespace tabconv {
namespace {

constexpr const Target& kTarget = TABCONV_TARGET;
constexpr int kVectorBytes = TABCONV_VECTOR_BYTES;
static_assert(kVectorBytes == kTarget.vector_bytes);
constexpr int kFloats = kVectorBytes / 4;
constexpr int kBlockVectors = kOutputBlock / kFloats;
constexpr int kRegisters = kTarget.registers;

typedef float Floats __attribute__((vector_size(kVectorBytes)));
typedef int32_t Ints __attribute__((vector_size(kVectorBytes)));
typedef uint32_t Unsigned __attribute__((vector_size(kVectorBytes)));
typedef uint16_t HalfWords __attribute__((vector_size(kVectorBytes / 2)));
typedef uint16_t Words __attribute__((vector_size(kVectorBytes)));
typedef uint8_t Bytes __attribute__((vector_size(kVectorBytes)));

template <typename Vector>
inline Vector load(const void* from) {
  Vector vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

template <typename Vector>
inline void store(void* to, Vector vector) {
  std::memcpy(to, &vector, sizeof vector);
}

// Hides how a value was computed, or GCC repeats that arithmetic for every use.
template <typename T>
inline T opaque(T value) {
  asm("" : "+r"(value));
  return value;
}

// The address need not be valid.
TABCONV_INLINE inline void prefetch(uintptr_t address, Size bytes) {
  for (Size i = 0; i < bytes; i += kCacheLine) __builtin_prefetch(reinterpret_cast<void*>(address + i), 0, 2);
}

// Or GCC loads it again for each use.
template <typename Vector>
inline Vector in_register(Vector vector) {
#ifdef TABCONV_ASSEMBLY
  asm("" : "+v"(vector));
#endif
  return vector;
}

#ifdef TABCONV_AVX512
inline Floats picked_from_64(const float* values, Ints places) {
  const auto from_32 = [&](const float* half) -> Floats {
    return _mm512_permutex2var_ps(load<Floats>(half), (__m512i)places, load<Floats>(half + 16));
  };
  return places < 32 ? from_32(values) : from_32(values + 32);
}
#endif

inline Ints lane_numbers() {
  static constexpr int32_t kNumbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return load<Ints>(kNumbers);
}

inline Floats splat(float value) { return value - Floats{}; }

inline Floats multiply_add(Floats a, Floats b, Floats c) {
#ifdef TABCONV_AVX512
  return _mm512_fmadd_ps(a, b, c);
#elif defined(TABCONV_AVX2)
  return _mm256_fmadd_ps(a, b, c);
#elif defined(TABCONV_NEON)
  return vfmaq_f32(c, a, b);
#elif defined(TABCONV_WASM_RELAXED)
  return (Floats)wasm_f32x4_relaxed_madd((v128_t)a, (v128_t)b, (v128_t)c);
#else
  return a * b + c;
#endif
}

inline Floats larger(Floats a, Floats b) {  // b if either is NaN
#ifdef TABCONV_AVX512
  return _mm512_maskz_max_ps(0xffff, a, b);
#elif defined(TABCONV_AVX2)
  return _mm256_max_ps(a, b);
#elif defined(TABCONV_WASM)
  return (Floats)wasm_f32x4_pmax((v128_t)b, (v128_t)a);
#else
  return a > b ? a : b;
#endif
}

inline Floats smaller_of(Floats a, Floats b) {  // b if either is NaN
#ifdef TABCONV_AVX512
  return _mm512_maskz_min_ps(0xffff, a, b);
#elif defined(TABCONV_AVX2)
  return _mm256_min_ps(a, b);
#elif defined(TABCONV_WASM)
  return (Floats)wasm_f32x4_pmin((v128_t)b, (v128_t)a);
#else
  return a < b ? a : b;
#endif
}

#ifdef TABCONV_AVX512
inline Ints truncated(Floats x) { return (Ints)_mm512_maskz_cvttps_epi32(0xffff, x); }
#elif defined(TABCONV_AVX2)
inline Ints truncated(Floats x) { return (Ints)_mm256_cvttps_epi32(x); }
#elif defined(TABCONV_WASM_RELAXED)
inline Ints truncated(Floats x) { return (Ints)wasm_i32x4_relaxed_trunc_f32x4((v128_t)x); }
#elif defined(TABCONV_WASM)
inline Ints truncated(Floats x) { return (Ints)wasm_i32x4_trunc_sat_f32x4((v128_t)x); }
#endif

// So many floats, fewer than a vector has, with zeros after them.
inline Floats load_first(const float* from, Size count) {
#ifdef TABCONV_AVX512
  return _mm512_maskz_loadu_ps((1u << count) - 1, from);
#elif defined(TABCONV_AVX2)
  return _mm256_maskload_ps(from, (__m256i)(lane_numbers() < static_cast<int32_t>(count)));
#else
  float part[kFloats] = {};
  for (Size i = 0; i < count; ++i) part[i] = from[i];
  return load<Floats>(part);
#endif
}

inline void store_first(float* to, Size count, Floats x) {
#ifdef TABCONV_AVX512
  _mm512_mask_storeu_ps(to, (1u << count) - 1, x);
#else
  for (Size i = 0; i < count; ++i) to[i] = x[i];
#endif
}

inline Floats clamped(Floats x, float low, float high) { return smaller_of(splat(high), larger(splat(low), x)); }

inline Ints widened(HalfWords words) {  // GCC's own conversion takes five instructions
#ifdef TABCONV_AVX512
  return (Ints)_mm512_maskz_cvtepu16_epi32(0xffff, (__m256i)words);
#elif defined(TABCONV_AVX2)
  return (Ints)_mm256_cvtepu16_epi32((__m128i)words);
#else
  return __builtin_convertvector(words, Ints);
#endif
}

inline Ints larger(Ints a, Ints b) { return a > b ? a : b; }

// Each lane holds two 16-bit numbers: low times low, plus high times high.
inline Ints pair_products(Ints a, Ints b) {
#ifdef TABCONV_AVX512
  return (Ints)_mm512_madd_epi16((__m512i)a, (__m512i)b);
#elif defined(TABCONV_AVX2)
  return (Ints)_mm256_madd_epi16((__m256i)a, (__m256i)b);
#elif defined(__SSE2__) && TABCONV_VECTOR_BYTES == 16
  return (Ints)_mm_madd_epi16((__m128i)a, (__m128i)b);
#elif defined(TABCONV_WASM)
  return (Ints)wasm_i32x4_dot_i16x8((v128_t)a, (v128_t)b);
#elif defined(TABCONV_NEON)
  const int16x8_t x = (int16x8_t)a, y = (int16x8_t)b;
  return (Ints)vpaddq_s32(vmull_s16(vget_low_s16(x), vget_low_s16(y)), vmull_high_s16(x, y));
#else
  const auto low = [](Ints pairs) { return ((pairs & 0xffff) ^ 0x8000) - 0x8000; };
  return low(a) * low(b) + (a >> 16) * (b >> 16);
#endif
}

inline Ints add_pair_products(Ints sum, Ints a, Ints b) {
#if defined(TABCONV_AVX512_VNNI) && defined(TABCONV_ASSEMBLY)
  asm("vpdpwssd %2, %1, %0" : "+v"(sum) : "v"(a), "vm"(b));  // in assembly, or GCC 12 copies the sums
  return sum;
#elif defined(TABCONV_AVX_VNNI)
  asm("%{vex%} vpdpwssd %2, %1, %0" : "+x"(sum) : "x"(a), "xm"(b));
  return sum;
#else
  return (Ints)((Unsigned)sum + (Unsigned)pair_products(a, b));  // it may wrap around
#endif
}

inline float largest_lane(Floats vector) {  // of which none is NaN
  float top = vector[0];
  for (int lane = 1; lane < kFloats; ++lane) top = vector[lane] > top ? vector[lane] : top;
  return top;
}

// Whether a comparison holds in any lane.
inline bool any(Ints mask) {
#ifdef TABCONV_AVX512
  return _mm512_test_epi32_mask((__m512i)mask, (__m512i)mask);
#elif defined(TABCONV_AVX2)
  return _mm256_movemask_ps((__m256)mask);
#elif defined(TABCONV_WASM)
  return wasm_v128_any_true((v128_t)mask);
#else
  int32_t found = 0;
  for (int lane = 0; lane < kFloats; ++lane) found |= mask[lane];
  return found;
#endif
}

}  // namespace
}  // namespace tabconv
