// Broadcast: repeat the axes of size 1. The commonest case is a gate, which has one pixel for the whole image.
#pragma once
#ifndef TABCONV_KERNELS

#include "ops/gather.h"

namespace tabconv {
namespace {

bool is_gate(const Tensor& x, const Shape& shape) {
  return x.value->pixels == 1 && x.shape[0] == shape[0] && x.shape.size() == shape.size();
}

Tensor expanded(const Site& site, const Tensor& x, const Shape& shape) {
  if (x.shape == shape) return x;
  const auto repeats = [](Size side, Size wanted) { return side == 1 || side == wanted; };
  require(std::equal(x.shape.begin(), x.shape.end(), shape.begin(), shape.end(), repeats),
          "its inputs differ in shape");
  if (is_gate(x, shape))
    return {site.builder.copy(x.value, Sources({Axis::counting(product(shape, 1), 1, 0)})), shape, true};
  const Shape strides = strides_of(x);
  const auto offset = [&](Size axis, Size index) { return x.shape[axis] > 1 ? index * strides[axis] : 0; };
  return {gathered(site, x, shape, offset).value, shape, true};
}

// Of two inputs the larger, expanded to the shape of their result, and the other as it is.
std::pair<Tensor, Tensor> larger_first(const Site& site) {
  const bool swap = product(site.inputs[0].shape) < product(site.inputs[1].shape);
  const Tensor &x = site.inputs[swap], &y = site.inputs[!swap];
  Shape shape = x.shape;
  for (Size axis = 0; axis <= smaller(x.axes(), y.axes()); ++axis) shape[axis] = std::max(shape[axis], y.shape[axis]);
  return {expanded(site, x, shape), y};
}

Tensor expand(const Site& site, const Tensor& x) {
  if (site.inputs.size() > 1) return expanded(site, x, site.inputs[1].shape);
  const auto size = site.attributes.get<int32_t>("size", {x.axes()});
  Shape shape = x.shape;
  std::copy_n(size.data, size.size, shape.begin() + 1);
  if (site.attributes.count("channels")) shape[0] = site.attributes.integer("channels", 1, INT32_MAX);
  return expanded(site, x, shape);
}

TABCONV_REGISTER(Rule, "expand", expand, 1, 2);

}  // namespace
}  // namespace tabconv

#endif
