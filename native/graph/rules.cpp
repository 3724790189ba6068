#include "graph/rules.h"

#include "registry.h"

namespace tabconv {

Tensor lower(Builder& builder, const Node& node, const std::vector<Tensor>& inputs) {
  const Span<const Rule> rules = kRegistered<Rule>;
  const Rule* rule =
      std::find_if(rules.data, rules.data + rules.size, [&](auto& x) { return node.operation == x.operation; });
  require(rule != rules.data + rules.size, "no such operation");
  require(inputs.size() >= rule->fewest_inputs && inputs.size() <= rule->most_inputs &&
              std::all_of(inputs.begin(), inputs.end(), [&](const Tensor& x) { return x.value->kind == rule->kind; }),
          "it has the wrong inputs");
  builder.name = node.name;
  return rule->apply({builder, node.attributes, inputs}, inputs[0]);
}

Sweep swept(const Shape& input, const std::function<Axis(Size axis, Size side)>& along) {
  std::vector<Axis> axes;
  Shape shape = {input[0]};
  for (Size axis = 0; axis + 1 < Size(input.size()); ++axis) {
    shape.push_back(axes.emplace_back(along(axis, input[axis + 1])).positions);
    axes.back().stride = product(input, axis + 2);
  }
  return {shape, Sources(std::move(axes))};
}

Sweep windowed(const Attributes& attributes, const Shape& input, Budget& budget) {
  const std::vector<Window> windows = windows_of(attributes, input);
  Sweep sweep = swept(input, [&](Size axis, Size side) { return windows[axis].sources(side, budget); });
  return sweep.windows = windows, sweep;
}

Sweep adaptive(const Site& site, const Tensor& x) {
  const auto size = site.attributes.get<int32_t>("size", {x.axes()});
  return swept(x.shape, [&](Size axis, Size side) {
    return adaptive_sources(side, size[axis] ? size[axis] : side, site.builder.budget);
  });
}

View<int32_t> checked_order(View<int32_t> order, Size group) {
  for (Size i = 0; i < order.size; ++i)
    require(order[i] >= 0 && order[i] < order.size && order[i] / group == i / group, "an order leaves its block");
  return order;
}

}  // namespace tabconv
