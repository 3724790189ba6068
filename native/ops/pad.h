// Pad or crop the spatial axes: a window of one tap.
#pragma once
#ifndef TABCONV_KERNELS

#include "ops/blend.h"

namespace tabconv {
namespace {

Tensor pad(const Site& site, const Tensor& x) {
  Sweep sweep = windowed(site, x);
  require(sweep.sources.taps == 1, "its window is impossible");
  return resampled(site, x, std::move(sweep), site.attributes.real("value"));
}

TABCONV_REGISTER(Rule, "pad", pad);

}  // namespace
}  // namespace tabconv

#endif
