// Axes of other sizes take the place of some. One size may be -1.
#pragma once
#ifndef TABCONV_KERNELS

#include "graph/rules.h"

namespace tabconv {
namespace {

Tensor reshape(const Site& site, const Tensor& x) {
  const Size first = site.attributes.integer("first", 0, x.shape.size()),
             end = site.attributes.integer("end", first, x.shape.size());
  const auto sizes = site.attributes.optional<int32_t>("sizes", {kAny});
  require(Size(x.shape.size()) - (end - first) + sizes.size <= kMaxRank, "it has too many axes");
  Shape shape(x.shape.begin(), x.shape.begin() + first);
  shape.insert(shape.end(), sizes.data, sizes.data + sizes.size),
      shape.insert(shape.end(), x.shape.begin() + end, x.shape.end());
  if (const auto open = std::find(shape.begin(), shape.end(), -1); open != shape.end()) {
    *open = 1;
    *open = std::max<Size>(product(x.shape) / product(shape), 1);
  }
  if (shape.empty() || product(shape) != product(x.shape))
    throw std::invalid_argument("the shape (" + text_of(x.shape) + ") cannot become (" + text_of(shape) + ")");
  return {site.builder.reshaped(x.value, shape[0], x.last_use), shape};
}

TABCONV_REGISTER(Rule, "reshape", reshape);

}  // namespace
}  // namespace tabconv

#endif
