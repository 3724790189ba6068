// An int8 convolution or linear layer, by the kernel that the target runs quicker.
#pragma once
#ifndef TABCONV_KERNELS

#include "graph/costs.h"
#include "ops/dense_int8.h"
#include "ops/depthwise_int8.h"
#include "ops/sparse_int8.h"
#include "ops/wide_winograd_int8.h"
#include "ops/winograd_int8.h"

namespace tabconv {
namespace {

Tensor int8(const Site& site, const Tensor& x) {
  const Sweep sweep = windowed(site, x);
  const Int8Layer layer(site, sweep.sources.taps, x.shape[0]);
  if (const Size each = layer.matrix.side(1); each != x.shape[0])
    return each == 1 && layer.matrix.side(2) == x.shape[0] ? depthwise_int8(site.builder, x, sweep, layer)
                                                           : dense_int8(site.builder, x, sweep, layer);
  const LayerCosts costs(site.builder.target, x.shape, sweep, layer.matrix.side(2));
  const auto suits = [&](Int8Kernel kernel) {
    return kernel == Int8Kernel::kWinograd ? fits_winograd(layer.matrix) : fits_wide_winograd(layer);
  };
  switch (costs.quickest_int8(layer.ranges, suits).first) {
    case Int8Kernel::kSparse: return sparse_int8(site, x, sweep, layer);
    case Int8Kernel::kWinograd: return winograd_int8(site.builder, x, sweep, layer);
    case Int8Kernel::kWideWinograd: return wide_winograd_int8(site.builder, x, sweep, layer);
    case Int8Kernel::kAmx: return dense_int8(site.builder, x, sweep, layer, DenseInt8::kAmx);
    case Int8Kernel::kWidened: return dense_int8(site.builder, x, sweep, layer, DenseInt8::kWidened);
    default: return dense_int8(site.builder, x, sweep, layer);
  }
}

TABCONV_REGISTER(Rule, "int8", int8);

}  // namespace
}  // namespace tabconv

#endif
