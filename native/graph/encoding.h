// What the operations that give codes share.
#pragma once

#include "graph/rules.h"

namespace tabconv {

// The node's order of the channels, if it has one.
View<int32_t> order_of_subvectors(const Site& site, const Tensor& x, Size s, Size v);

Tensor encoded(const Site& site, const Tensor& x, Size s, Size k, View<int32_t> order, Encoding encoding);

// As kernels/encoders.h lays them out. From directions [s, k, v] and offsets [s, k].
std::vector<float> packed_prototypes(const float* directions, const float* offsets, Size s, Size k, Size v);

// With an `order`, for values that have not yet been put in it.
std::vector<float> packed_grid(const float* scales, const float* offsets, Size values, const int32_t* order);

}  // namespace tabconv
