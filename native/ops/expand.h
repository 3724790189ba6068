// Repeat a gate, which has one pixel, over a whole image.
#pragma once
#ifndef TABCONV_KERNELS

#include "graph/rules.h"

namespace tabconv {
namespace {

bool is_gate(const Tensor& x, const Shape& shape) {
  return x.value->pixels == 1 && x.shape[0] == shape[0] && x.shape.size() == shape.size();
}

Tensor expanded(const Site& site, const Tensor& x, const Shape& shape) {
  if (x.shape == shape) return x;
  require(is_gate(x, shape), "its inputs differ in shape");
  return {site.builder.copy(x.value, Sources(product(shape, 1), 1, site.builder.budget)), shape, true};
}

std::pair<Tensor, Tensor> larger_first(const Site& site) {
  const bool swap = site.inputs[0].value->pixels < site.inputs[1].value->pixels;
  return {site.inputs[swap], site.inputs[!swap]};
}

Tensor expand(const Site& site, const Tensor& x) {
  if (site.inputs.size() > 1) return expanded(site, x, site.inputs[1].shape);
  const auto size = site.attributes.get<int32_t>("size", {x.axes()});
  Shape shape = x.shape;
  std::copy_n(size.data, size.size, shape.begin() + 1);
  return expanded(site, x, shape);
}

TABCONV_REGISTER(Rule, "expand", expand, 1, 2);

}  // namespace
}  // namespace tabconv

#endif
