// Interpolation, as PyTorch defines it.
#pragma once
#ifndef TABCONV_KERNELS

#include "ops/blend.h"

namespace tabconv {
namespace {

enum class Interpolation { kNearest, kNearestExact, kLinear, kCubic };

// Keys's kernel with a = -3/4, for distances up to 2.
float cubic_weight(float x) {
  constexpr float a = -0.75f;
  return x <= 1 ? ((a + 2) * x - (a + 3)) * x * x + 1 : ((a * x - 5 * a) * x + 8 * a) * x - 4 * a;
}

// `factor` is what was asked for, or 0 if that was a size.
Axis interpolated(Interpolation kind, Size side, Size positions, double factor, bool align_corners, Budget& budget) {
  if (kind == Interpolation::kLinear && positions == side)
    kind = Interpolation::kNearest, factor = 0, align_corners = false;
  if (kind == Interpolation::kNearest && (positions == side || positions == 2 * side))
    factor = 0;  // PyTorch then goes by the sizes, whatever was asked for
  Axis axis(positions, kind == Interpolation::kCubic ? 4 : kind == Interpolation::kLinear ? 2 : 1, budget);
  const float scale = align_corners ? float(side - 1) / float(std::max<Size>(positions - 1, 1))
                      : factor > 0  ? float(1 / factor)
                                    : float(side) / float(positions);
  for (Size p = 0; p < positions; ++p) {
    float place = kind == Interpolation::kNearest || align_corners ? scale * p
                  : kind == Interpolation::kNearestExact           ? scale * (p + 0.5f)
                                                                   : scale * (p + 0.5f) - 0.5f;
    if (kind == Interpolation::kLinear) place = std::max(place, 0.f);
    const Size below = std::min(Size(std::floor(place)), side - 1), first = below - (axis.taps == 4);
    const float beyond = std::clamp(place - below, 0.f, 1.f);
    for (Size tap = 0; tap < axis.taps; ++tap) {
      const float distance = std::abs(first + tap - below - beyond);
      const float weight = axis.taps == 1 ? 1 : axis.taps == 2 ? 1 - distance : cubic_weight(distance);
      axis.pixels[p * axis.taps + tap] =
          static_cast<int32_t>(weight == 0 ? -1 : std::clamp<Size>(first + tap, 0, side - 1));
      axis.weights.push_back(weight);
    }
  }
  return axis;
}

Tensor interpolate(const Site& site, const Tensor& x) {
  const auto kind = site.attributes.choice("kind", Interpolation::kCubic);
  const auto size = site.attributes.get<int32_t>("size", {x.axes()});
  const auto factors = site.attributes.get<double>("factors", {x.axes()});
  const bool align_corners = site.attributes.flag("align_corners");
  const auto along = [&](Size axis, Size side) {
    const double factor = factors[axis];
    require(factor == 0 || (factor > 1e-6 && factor < 1e6), "its factors are impossible");
    const Size positions = size[axis] ? size[axis] : Size(side * factor);
    return interpolated(kind, side, positions, factor, align_corners, site.builder.budget);
  };
  return resampled(site, x, swept(x.shape, along));
}

TABCONV_REGISTER(Rule, "interpolate", interpolate);

}  // namespace
}  // namespace tabconv

#endif
