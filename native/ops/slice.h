// Python's [start:end:step] along each spatial axis.
#pragma once
#ifndef TABCONV_KERNELS

#include "ops/blend.h"

namespace tabconv {
namespace {

Axis sliced(Size side, Size start, Size end, Size step, Budget& budget) {
  require(step > 0, "its step is impossible");
  for (Size* place : {&start, &end}) *place = std::clamp<Size>(*place < 0 ? *place + side : *place, 0, side);
  Axis axis(blocks_of(std::max<Size>(end - start, 0), step), 1, budget);
  for (Size p = 0; p < axis.positions; ++p) axis.pixels[p] = static_cast<int32_t>(start + p * step);
  return axis;
}

Tensor slice(const Site& site, const Tensor& x) {
  const auto ranges = site.attributes.get<int32_t>("ranges", {x.axes(), 3});
  const auto along = [&](Size axis, Size side) {
    return sliced(side, ranges[3 * axis], ranges[3 * axis + 1], ranges[3 * axis + 2], site.builder.budget);
  };
  return resampled(site, x, swept(x.shape, along));
}

TABCONV_REGISTER(Rule, "slice", slice);

}  // namespace
}  // namespace tabconv

#endif
