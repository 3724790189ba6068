// Each subvector as the code of its best prototype, in the epilogue of a step. See kernels/nearest.h.
#pragma once
#ifndef TABCONV_KERNELS

#include "graph/encoding.h"

namespace tabconv {
namespace {

Tensor nearest(const Site& site, const Tensor& x) {
  const auto directions = site.attributes.get<float>("directions", {kAny, kAny, kAny});
  const Size s = directions.side(0), k = directions.side(1), v = directions.side(2);
  const auto offsets = site.attributes.get<float>("offsets", {s, k});
  const auto order = order_of_subvectors(site, x, s, v);
  require(k <= kMaxK, "the number of codes is impossible");
  site.builder.budget.spend(4. * blocks_of(s, panel_subspaces(v)) * k * (1 + v) * kPanel);
  return encoded(site, x, s, k, order,
                 {{}, site.builder.keep(packed_prototypes(directions.data, offsets.data, s, k, v)), {}, {}});
}

TABCONV_REGISTER(Rule, "nearest", nearest);

}  // namespace
}  // namespace tabconv

#endif
