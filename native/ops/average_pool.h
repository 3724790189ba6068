// Average pooling, as PyTorch defines it.
#pragma once
#ifndef TABCONV_KERNELS

#include "ops/blend.h"

namespace tabconv {
namespace {

enum class Divisor { kPixels, kWithPadding, kNone };

Axis averaged(const Window& window, Size side, Divisor divisor, Budget& budget) {
  Axis axis = window.sources(side, budget);
  for (Size p = 0; p < axis.positions; ++p) {
    const Size start = p * window.stride - window.before, end = std::min(start + window.kernel, side + window.after);
    const Size count = divisor == Divisor::kNone          ? 1
                       : divisor == Divisor::kWithPadding ? end - start
                                                          : std::min(end, side) - std::max<Size>(start, 0);
    axis.weights.insert(axis.weights.end(), axis.taps, 1.f / std::max<Size>(count, 1));
  }
  return axis;
}

Tensor average_pool(const Site& site, const Tensor& x) {
  const std::vector<Window> windows = windows_of(site.attributes, x.shape);
  const auto divisor = site.attributes.choice("divisor", Divisor::kNone);
  const auto along = [&](Size axis, Size side) { return averaged(windows[axis], side, divisor, site.builder.budget); };
  return resampled(site, x, swept(x.shape, along));
}

Tensor adaptive_average_pool(const Site& site, const Tensor& x) { return resampled(site, x, adaptive(site, x)); }

TABCONV_REGISTER(Rule, "average_pool", average_pool);
TABCONV_REGISTER(Rule, "adaptive_average_pool", adaptive_average_pool);

}  // namespace
}  // namespace tabconv

#endif
