// A table's entries from its factors, to the bit as tabconv_pl/kernels/reference.py defines them.
#pragma once

#include "runtime/step.h"
#include "simd/vectors.h"

namespace tabconv {
namespace {

typedef double Doubles __attribute__((vector_size(kVectorBytes)));
typedef int32_t HalfInts __attribute__((vector_size(kVectorBytes / 2)));

inline Doubles within_a_byte(Doubles x) {  // NaN gives the least
  const Doubles top = Doubles{} + 127;
#ifdef TABCONV_AVX2
  return _mm256_min_pd(_mm256_max_pd(x, -top), top);
#else
  x = x > -top ? x : -top;
  return x < top ? x : top;
#endif
}

inline Doubles as_doubles(HalfInts x) {  // GCC's own conversion takes each half on its own
#ifdef TABCONV_AVX2
  return _mm256_cvtepi32_pd((__m128i)x);
#else
  return __builtin_convertvector(x, Doubles);
#endif
}

// Each tap makes up for a quarter of what those before it rounded off.
void tabulate(const Factors& job, Size subspace, Size code, int8_t* rows) {
  constexpr double kRounder = 0x1.8p52;  // a sum with it has no bits left for a fraction
  const int8_t* prototype = job.prototypes + (subspace * job.k + code) * job.v;
  const Size padded = rounded_up(job.outputs, kOutputBlock);
  for (Size first = 0; first < job.outputs; first += kOutputBlock) {
    const Size width = smaller(kOutputBlock, job.outputs - first);
    double multipliers[kOutputBlock] = {}, errors[kOutputBlock] = {};
    for (Size o = 0; o < width; ++o) multipliers[o] = job.multipliers[first + o];
    for (Size tap = 0; tap < job.taps; ++tap) {
      const int8_t* weights = job.weights + (tap * job.s + subspace) * job.v * job.outputs + first;
      int32_t numbers[kOutputBlock] = {};
      for (Size i = 0; i < job.v; ++i, weights += job.outputs)
        for (Size o = 0; o < width; ++o) numbers[o] += static_cast<int16_t>(prototype[i] * weights[o]);
      for (int o = 0; o < kOutputBlock; o += kFloats / 2) {
        const Doubles wanted = as_doubles(load<HalfInts>(numbers + o)) * load<Doubles>(multipliers + o),
                      before = load<Doubles>(errors + o);
        const Doubles rounded = within_a_byte(wanted + before * 0.25) + kRounder - kRounder;
        store(errors + o, wanted - rounded + before), store(numbers + o, __builtin_convertvector(rounded, HalfInts));
      }
      for (int o = 0; o < kOutputBlock; ++o) rows[tap * padded + first + o] = static_cast<int8_t>(numbers[o]);
    }
  }
}

}  // namespace
}  // namespace tabconv
