#include "graph/rules.h"

#include <algorithm>

#include "graph/resampling.h"

namespace tabconv {
namespace {

// Calls along(axis, side) for each spatial axis. `shape` becomes the result's.
template <typename Along>
Sources along_each_axis(const Site& site, const Tensor& x, Shape& shape, Along along) {
  std::vector<Sources> axes;
  shape = {x.shape[0]};
  for (std::size_t axis = 1; axis < x.shape.size(); ++axis) shape.push_back(axes.emplace_back(along(axis - 1, x.shape[axis])).positions);
  return joined(axes, x.shape, site.builder.budget);
}

Size axes_of(const Tensor& x) { return x.shape.size() - 1; }

// A weighted sum of the sources, as cheaply as they allow.
Tensor resampled(const Site& site, const Tensor& x, const Shape& shape, Sources sources, float padding = 0) {
  if (sources.taps > 1 || std::any_of(sources.weights.begin(), sources.weights.end(), [](float weight) { return weight != 1; })) {
    const Span<const uint8_t> weights = site.builder.keep_bytes(std::move(sources.weights));
    Draft& draft = site.builder.step("blend", x.value, std::move(sources), x.shape[0]);
    draft.step.weights = weights;
    return {draft.output, shape};
  }
  const bool unchanged = sources.positions == x.value->pixels && sources.pixels == own_pixels(sources.positions, site.builder.budget).pixels;
  return {unchanged ? x.value : site.builder.copy(x.value, std::move(sources), padding), shape};
}

Sources adaptive_sources(const Site& site, const Tensor& x, Shape& shape) {
  const auto size = site.attributes.get<int32_t>("size", {axes_of(x)});
  return along_each_axis(site, x, shape, [&](Size axis, Size side) { return adaptive(side, size[axis] ? size[axis] : side, site.builder.budget); });
}

bool is_gate(const Tensor& x, const Shape& shape) { return x.value->pixels == 1 && x.shape[0] == shape[0] && x.shape.size() == shape.size(); }

Tensor expanded(const Site& site, const Tensor& x, const Shape& shape) {
  if (x.shape == shape) return x;
  require(is_gate(x, shape), "its inputs differ in shape");
  return {site.builder.copy(x.value, Sources(product(shape, 1), 1, site.builder.budget)), shape, true};
}

std::pair<Tensor, Tensor> larger_first(const Site& site) {
  const bool swap = site.inputs[0].value->pixels < site.inputs[1].value->pixels;
  return {site.inputs[swap], site.inputs[!swap]};
}

}  // namespace

Sweep::Sweep(const Site& site, const Tensor& x)
    : windows(windows_of(site.attributes, x.shape)),
      sources(along_each_axis(site, x, shape, [&](Size axis, Size side) { return windows[axis].sources(side, site.builder.budget); })) {}

namespace rules {
namespace {

Tensor affine(const Site& site, const Tensor& x) {
  const auto scale = site.attributes.optional<float>("scale", {kAny}), bias = site.attributes.optional<float>("bias", {kAny});
  site.builder.budget.spend(x.shape[0]);  // fusing takes time, if no memory
  return {site.builder.affine(x.value, scale, bias, x.last_use), x.shape};
}

Tensor activate(const Site& site, const Tensor& x) {
  const auto kind = static_cast<Activation>(site.attributes.integer("kind", 0, Size(Activation::kHardSwish)));
  return {site.builder.activate(x.value, x.last_use, kind, site.attributes.real("low"), site.attributes.real("high")), x.shape};
}

Tensor add(const Site& site, const Tensor&) {
  const auto [x, smaller] = larger_first(site);
  const Tensor y = expanded(site, smaller, x.shape);
  return {site.builder.add(x.value, x.last_use, y.value, y.last_use), x.shape};
}

Tensor multiply(const Site& site, const Tensor&) {
  const auto [x, y] = larger_first(site);
  require(x.shape == y.shape || is_gate(y, x.shape), "its inputs differ in shape");
  return {site.builder.step("multiply", {x.value, y.value}, x.value->pixels, x.shape[0]).output, x.shape};
}

Tensor expand(const Site& site, const Tensor& x) {
  if (site.inputs.size() > 1) return expanded(site, x, site.inputs[1].shape);
  const auto size = site.attributes.get<int32_t>("size", {axes_of(x)});
  Shape shape = x.shape;
  std::copy_n(size.data, size.size, shape.begin() + 1);
  return expanded(site, x, shape);
}

Tensor max_pool(const Site& site, const Tensor& x) {
  Sweep sweep(site, x);
  return {site.builder.max_pool(x.value, std::move(sweep.sources), x.last_use), sweep.shape};
}

Tensor adaptive_max_pool(const Site& site, const Tensor& x) {
  Shape shape;
  Value* value = site.builder.max_pool(x.value, adaptive_sources(site, x, shape), x.last_use);
  return {value, shape};
}

Tensor average_pool(const Site& site, const Tensor& x) {
  const std::vector<Window> windows = windows_of(site.attributes, x.shape);
  const auto divisor = static_cast<Divisor>(site.attributes.integer("divisor", 0, Size(Divisor::kNone)));
  Shape shape;
  Sources sources = along_each_axis(site, x, shape, [&](Size axis, Size side) { return averaged(windows[axis], side, divisor, site.builder.budget); });
  return resampled(site, x, shape, std::move(sources));
}

Tensor adaptive_average_pool(const Site& site, const Tensor& x) {
  Shape shape;
  Sources sources = adaptive_sources(site, x, shape);
  return resampled(site, x, shape, std::move(sources));
}

Tensor interpolate(const Site& site, const Tensor& x) {
  const auto kind = static_cast<Interpolation>(site.attributes.integer("kind", 0, Size(Interpolation::kCubic)));
  const auto size = site.attributes.get<int32_t>("size", {axes_of(x)});
  const auto factors = site.attributes.get<double>("factors", {axes_of(x)});
  const bool align_corners = site.attributes.flag("align_corners");
  Shape shape;
  Sources sources = along_each_axis(site, x, shape, [&](Size axis, Size side) {
    const double factor = factors[axis];
    require(factor == 0 || (factor > 1e-6 && factor < 1e6), "its factors are impossible");
    return interpolated(kind, side, size[axis] ? size[axis] : Size(side * factor), factor, align_corners, site.builder.budget);
  });
  return resampled(site, x, shape, std::move(sources));
}

Tensor pad(const Site& site, const Tensor& x) {
  Sweep sweep(site, x);
  require(sweep.sources.taps == 1, "its window is impossible");
  return resampled(site, x, sweep.shape, std::move(sweep.sources), site.attributes.real("value"));
}

Tensor slice(const Site& site, const Tensor& x) {
  const auto ranges = site.attributes.get<int32_t>("ranges", {axes_of(x), 3});
  Shape shape;
  Sources sources = along_each_axis(site, x, shape, [&](Size axis, Size side) {
    return sliced(side, ranges[3 * axis], ranges[3 * axis + 1], ranges[3 * axis + 2], site.builder.budget);
  });
  return resampled(site, x, shape, std::move(sources));
}

Tensor reshape(const Site& site, const Tensor& x) {
  const Size first = site.attributes.integer("first", 0, x.shape.size()), end = site.attributes.integer("end", first, x.shape.size());
  const auto sizes = site.attributes.optional<int32_t>("sizes", {kAny});
  require(Size(x.shape.size()) - (end - first) + sizes.size <= kMaxRank, "it has too many axes");
  Shape shape(x.shape.begin(), x.shape.begin() + first);
  shape.insert(shape.end(), sizes.data, sizes.data + sizes.size), shape.insert(shape.end(), x.shape.begin() + end, x.shape.end());
  if (const auto open = std::find(shape.begin(), shape.end(), -1); open != shape.end()) {
    *open = 1;
    *open = std::max<Size>(product(x.shape) / product(shape), 1);
  }
  if (shape.empty() || product(shape) != product(x.shape))
    throw std::invalid_argument("the shape (" + text_of(x.shape) + ") cannot become (" + text_of(shape) + ")");
  return {site.builder.reshaped(x.value, shape[0], x.last_use), shape};
}

Tensor concatenate(const Site& site, const Tensor& x) {
  const auto given = site.attributes.optional<int32_t>("ranges", {Size(site.inputs.size()), 2});
  std::vector<int32_t> ranges(given.data, given.data + given.size);
  std::vector<Value*> values;
  Shape shape = x.shape;
  shape[0] = 0;
  for (const Tensor& part : site.inputs) {
    require(std::equal(shape.begin() + 1, shape.end(), part.shape.begin() + 1, part.shape.end()), "its inputs differ in shape");
    if (!given) ranges.insert(ranges.end(), {0, static_cast<int32_t>(part.shape[0])});
    shape[0] += ranges[2 * values.size() + 1], values.push_back(part.value);
  }
  product(shape);
  Draft& draft = site.builder.step("concatenate", values, x.value->pixels, shape[0]);
  draft.step.integers = site.builder.keep(std::move(ranges));
  return {draft.output, shape};
}

struct Rule {
  const char* operation;
  Tensor (*apply)(const Site&, const Tensor&);
  std::size_t fewest_inputs = 1, most_inputs = 1;
  Kind kind = Kind::kFloats;
};

constexpr Rule kRules[] = {
    {"activate", activate},
    {"adaptive_average_pool", adaptive_average_pool},
    {"adaptive_max_pool", adaptive_max_pool},
    {"add", add, 2, 2},
    {"affine", affine},
    {"average_pool", average_pool},
    {"concatenate", concatenate, 1, SIZE_MAX},
    {"convolution", convolution},
    {"expand", expand, 1, 2},
    {"grid", grid},
    {"int8", int8},
    {"interpolate", interpolate},
    {"lookup", lookup, 1, 1, Kind::kCodes},
    {"max_pool", max_pool},
    {"multiply", multiply, 2, 2},
    {"nearest", nearest},
    {"pad", pad},
    {"reshape", reshape},
    {"slice", slice},
};

}  // namespace
}  // namespace rules

Tensor lower(Builder& builder, const Node& node, const std::vector<Tensor>& inputs) {
  const auto* rule = std::find_if(std::begin(rules::kRules), std::end(rules::kRules), [&](auto& x) { return node.operation == x.operation; });
  require(rule != std::end(rules::kRules), "no such operation");
  require(inputs.size() >= rule->fewest_inputs && inputs.size() <= rule->most_inputs &&
              std::all_of(inputs.begin(), inputs.end(), [&](const Tensor& x) { return x.value->kind == rule->kind; }),
          "it has the wrong inputs");
  builder.name = node.name;
  return rule->apply({builder, node.attributes, inputs}, inputs[0]);
}

}  // namespace tabconv
