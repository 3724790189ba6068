// Each subvector as the code of its cell in a grid, in the epilogue of a step. See kernels/grid.h.
#pragma once
#ifndef TABCONV_KERNELS

#include "graph/encoding.h"

namespace tabconv {
namespace {

Tensor grid(const Site& site, const Tensor& x) {
  const auto scales = site.attributes.get<float>("scales", {kAny, kAny});
  const Size s = scales.side(0), v = scales.side(1);
  const auto offsets = site.attributes.get<float>("offsets", {s, v});
  const auto order = order_of_subvectors(site, x, s, v);
  const Size bits = site.attributes.integer("bits", 1, kMaxCellBits / v), k = site.attributes.integer("k", 1, 256);
  const auto cells = site.attributes.get<uint8_t>("cells", {s, Size{1} << bits * v});
  site.builder.budget.spend(cells.size);
  return encoded(site, x, s, k, order,
                 {{}, site.builder.keep(packed_grid(scales.data, offsets.data, s * v, order.data)), {}, cells, bits});
}

TABCONV_REGISTER(Rule, "grid", grid);

}  // namespace
}  // namespace tabconv

#endif
