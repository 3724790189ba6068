// An int8 convolution or linear layer, by the kernel that the target runs quicker.
#pragma once
#ifndef TABCONV_KERNELS

#include "graph/costs.h"
#include "ops/dense_int8.h"
#include "ops/sparse_int8.h"

namespace tabconv {
namespace {

Tensor int8(const Site& site, const Tensor& x) {
  const Sweep sweep = windowed(site, x);
  const Int8Layer layer(site, sweep.sources.taps, x.shape[0]);
  const LayerCosts costs(site.builder.target, x.shape, sweep, layer.matrix.side(2));
  return costs.skips_zeros(layer.ranges) ? sparse_int8(site, x, sweep, layer)
                                         : dense_int8(site.builder, x, sweep, layer);
}

TABCONV_REGISTER(Rule, "int8", int8);

}  // namespace
}  // namespace tabconv

#endif
