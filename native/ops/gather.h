// Move values about within an image: permute axes, shuffle pixels, or pick channels.
#pragma once

#include "operation.h"

namespace tabconv {

// An output is the input's value at the sum of two offsets: its position's source, and its channel's column.
struct Gather {
  static constexpr const char* kName = "gather";
  Span<const int32_t> columns;  // [outputs]
};

namespace {
#ifdef TABCONV_KERNELS

struct GatherKernel : Gather {
  Work check(const Step& step) const {
    const Format& in = require_input(step, Kind::kFloats);
    const Size values = in.pixels * in.channels;
    require(step.taps == 1 && columns.size == step.outputs && all_within(columns, 0, values), "a column is impossible");
    Size farthest = 0;
    for (Size o = 0; o < columns.size; ++o) farthest = columns.data[o] > farthest ? columns.data[o] : farthest;
    require_sources(step, 0, values - farthest);
    return by_blocks(step, 16);
  }

  void run(const Step& step, Range range, Size block) const {
    Tile tile(step, range, block);
    for (Size p = 0; p < tile.count; ++p) {
      const float* from = static_cast<const float*>(tile.input) + tile.origin[p] * tile.channels + tile.sources[p][0];
      if (tile.width < kOutputBlock) std::memset(tile.values[p], 0, sizeof tile.values[p]);
      for (Size o = 0; o < tile.width; ++o) tile.values[p][o] = from[columns.data[tile.first + o]];
    }
    finish(step, range, block, tile.values);
  }
};

TABCONV_REGISTER_KERNEL(Gather);

#else

// How far apart in memory the neighbours along each axis are.
Shape strides_of(const Tensor& x) {
  Shape strides = {x.value->planar ? x.value->pixels : 1};
  for (Size axis = 1; axis <= x.axes(); ++axis)
    strides.push_back(product(x.shape, axis + 1) * (x.value->planar ? 1 : x.shape[0]));
  return strides;
}

// `offset` gives what an index along an axis of the result adds to the place in `x`.
Tensor gathered(const Site& site, const Tensor& x, const Shape& shape,
                const std::function<Size(Size axis, Size index)>& offset) {
  product(shape), site.builder.budget.spend(4. * shape[0]);
  std::vector<int32_t> columns(shape[0]);
  for (Size channel = 0; channel < shape[0]; ++channel) columns[channel] = int32_t(offset(0, channel));
  std::vector<Axis> axes;
  for (Size axis = 1; axis < Size(shape.size()); ++axis) {
    std::vector<int32_t>& places = axes.emplace_back(shape[axis], 1, site.builder.budget).pixels;
    for (Size index = 0; index < shape[axis]; ++index) places[index] = int32_t(offset(axis, index));
  }
  const Gather gather{site.builder.keep(std::move(columns))};
  return {site.builder.step(gather, x.value, Sources(std::move(axes)), shape[0]).output, shape};
}

Tensor permute(const Site& site, const Tensor& x) {
  const auto order = site.attributes.get<int32_t>("order", {x.axes() + 1});
  Shape shape, axes(order.size);
  for (Size axis = 0; axis < order.size; ++axis) axes[axis] = axis;
  require(std::is_permutation(axes.begin(), axes.end(), order.data), "its order is no permutation");
  for (const Size axis : axes) shape.push_back(x.shape[order[axis]]);
  const Shape strides = strides_of(x);
  return gathered(site, x, shape, [&](Size axis, Size index) { return index * strides[order[axis]]; });
}

Tensor select_channels(const Site& site, const Tensor& x) {
  const auto channels = site.attributes.get<int32_t>("channels", {kAny});
  require(all_within(channels, 0, x.shape[0]), "its input does not have these channels");
  Shape shape = x.shape, strides = strides_of(x);
  shape[0] = channels.size;
  return gathered(site, x, shape, [&](Size axis, Size i) { return (axis ? i : channels[i]) * strides[axis]; });
}

// The sides of a block of pixels, after a 1 for the channels.
Shape block_of(const Site& site, const Tensor& x) {
  const auto factors = site.attributes.get<int32_t>("factors", {x.axes()});
  Shape block = {1};
  block.insert(block.end(), factors.data, factors.data + factors.size);
  return block;
}

// Consecutive channels become a block of pixels.
Tensor pixel_shuffle(const Site& site, const Tensor& x) {
  const Shape block = block_of(site, x), strides = strides_of(x);
  const Size area = product(block);
  require(x.shape[0] % area == 0, "its channels do not fill the blocks");
  Shape shape = {x.shape[0] / area};
  for (Size axis = 1; axis <= x.axes(); ++axis) shape.push_back(x.shape[axis] * block[axis]);
  return gathered(site, x, shape, [&](Size axis, Size index) {
    return (axis ? index / block[axis] * strides[axis] : 0) +
           (axis ? index % block[axis] : index) * product(block, axis + 1) * strides[0];
  });
}

Tensor pixel_unshuffle(const Site& site, const Tensor& x) {
  const Shape block = block_of(site, x), strides = strides_of(x);
  const Size area = product(block);
  Shape shape = {x.shape[0] * area};
  for (Size axis = 1; axis <= x.axes(); ++axis) {
    require(x.shape[axis] % block[axis] == 0, "the image is no whole number of blocks");
    shape.push_back(x.shape[axis] / block[axis]);
  }
  return gathered(site, x, shape, [&](Size axis, Size index) {
    if (axis) return index * block[axis] * strides[axis];
    Size offset = index / area * strides[0];
    for (Size i = 1; i <= x.axes(); ++i) offset += index / product(block, i + 1) % block[i] * strides[i];
    return offset;
  });
}

TABCONV_REGISTER(Rule, "permute", permute);
TABCONV_REGISTER(Rule, "select_channels", select_channels);
TABCONV_REGISTER(Rule, "pixel_shuffle", pixel_shuffle);
TABCONV_REGISTER(Rule, "pixel_unshuffle", pixel_unshuffle);

#endif
}  // namespace
}  // namespace tabconv
