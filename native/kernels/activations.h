// The functions that follow a layer. A NaN stays one, as in PyTorch.
#pragma once

#include "runtime/step.h"
#include "simd/bytes.h"

namespace tabconv {
namespace {

// e^x = 2^n · e^r, where r is so small that seven terms of Taylor's series reach float32's precision.
inline Floats exponential(Floats x) {
  constexpr float kRounder = 3 << 22;  // a sum with it has no bits left for a fraction
  x = clamped(x, -87, 87);
  const Floats shifted = x * 1.44269504f + kRounder, n = shifted - kRounder;
  const Floats r =
      x - n * 0.693359375f + n * 2.12194440e-4f;  // ln 2 in two parts, the first of which multiplies exactly
  const Floats series =
      1 + r * (1 + r * (1.f / 2 + r * (1.f / 6 + r * (1.f / 24 + r * (1.f / 120 + r * (1.f / 720))))));
  return series * (Floats)(((Unsigned)shifted + 127) << 23);
}

inline Floats hard_sigmoid(Floats x) { return clamped(x + 3, 0, 6) * (1.f / 6); }

template <int kCount>
TABCONV_INLINE inline void activate(Activation activation, float low, float high, const float* slopes,
                                    Floats (&values)[kCount]) {
  const auto apply = [&](auto function) TABCONV_INLINE {
    TABCONV_UNROLLED_FOR (Floats& x : values) x = function(x);
  };
  switch (activation) {
    case Activation::kClamp:
      if (low != -__builtin_inff()) apply([&](Floats x) { return larger(splat(low), x); });
      if (high != __builtin_inff()) apply([&](Floats x) { return smaller_of(splat(high), x); });
      return;
    case Activation::kLeaky:
      TABCONV_UNROLLED_FOR (int j = 0; j < kCount; ++j)
        values[j] = values[j] > 0 ? values[j] : values[j] * (slopes ? load<Floats>(slopes + j * kFloats) : splat(low));
      return;
    case Activation::kSigmoid: return apply([](Floats x) { return 1 / (1 + exponential(-x)); });
    case Activation::kSilu: return apply([](Floats x) { return x / (1 + exponential(-x)); });
    case Activation::kHardSigmoid: return apply(hard_sigmoid);
    case Activation::kHardSwish: return apply([](Floats x) { return x * hard_sigmoid(x); });
  }
}

}  // namespace
}  // namespace tabconv
