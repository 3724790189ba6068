// What the operations that give codes share.
#pragma once

#include "graph/rules.h"

namespace tabconv {

// The node's order of the channels, if it has one.
inline View<int32_t> order_of_subvectors(const Site& site, const Tensor& x, Size s, Size v) {
  require(v <= kMaxNarrowV && s * v == x.shape[0], "its subspaces do not fit its input");
  site.builder.budget.spend(12. * s * v);
  return checked_order(site.attributes.optional<int32_t>("order", {s * v}), kOutputBlock);
}

inline Tensor encoded(const Site& site, const Tensor& x, Size s, Size k, View<int32_t> order, Encoding encoding) {
  std::vector<int32_t> places(order.data, order.data + order.size);
  for (int32_t& place : places) place %= kOutputBlock;
  if (order) encoding.order = site.builder.keep(std::move(places));
  Shape shape = x.shape;
  shape[0] = s;
  return {site.builder.encode(x.value, site.builder.value(x.value->pixels, s, Kind::kCodes, k), encoding), shape};
}

// As kernels/encoders.h lays them out. From directions [s, k, v] and offsets [s, k].
inline std::vector<float> packed_prototypes(const float* directions, const float* offsets, Size s, Size k, Size v) {
  const Size lanes = panel_subspaces(v);
  std::vector<float> packed(blocks_of(s, lanes) * k * (1 + v) * kPanel);
  for (Size subspace = 0; subspace < s; ++subspace) {
    float* to = &packed[subspace / lanes * k * (1 + v) * kPanel + subspace % lanes];
    for (Size code = 0; code < k; ++code)
      for (Size i = 0; i <= v; ++i) to[(code * (1 + v) + i) * kPanel] = i ? *directions++ : *offsets++;
  }
  return packed;
}

// With an `order`, for values that have not yet been put in it.
inline std::vector<float> packed_grid(const float* scales, const float* offsets, Size values, const int32_t* order) {
  std::vector<float> packed(2 * values);
  for (Size i = 0; i < values; ++i)
    packed[order ? order[i] : i] = scales[i], packed[values + (order ? order[i] : i)] = offsets[i];
  return packed;
}

}  // namespace tabconv
