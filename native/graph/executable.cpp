#include "graph/executable.h"

#include <algorithm>

#include "graph/rules.h"
#include "runtime/workspace.h"

namespace tabconv {
namespace {

std::vector<int> count_uses(const Graph& graph) {
  std::vector<int> uses(graph.inputs);
  const auto use = [&](int value) {
    require(value >= 0 && value < Size(uses.size()), "a value is read before it is made");
    ++uses[value];
  };
  for (const Node& node : graph.nodes) std::for_each(node.inputs.begin(), node.inputs.end(), use), uses.push_back(0);
  std::for_each(graph.outputs.begin(), graph.outputs.end(), use);
  return uses;
}

// Every value of the graph.
std::vector<Tensor> lowered(Builder& builder, const Graph& graph, const std::vector<Port>& ports) {
  require(Size(ports.size()) == graph.inputs, "the wrong number of inputs");
  const std::vector<int> uses = count_uses(graph);
  std::vector<Tensor> known;
  for (const auto& [shape, channels_last, k] : ports) {
    require(!shape.empty() && shape.size() <= kMaxRank && k >= 0 && k <= kMaxK, "an input's shape is impossible");
    known.push_back(
        {builder.value(product(shape, 1), shape[0], k ? Kind::kCodes : Kind::kFloats, k, !channels_last && !k), shape});
  }
  for (const Node& node : graph.nodes) {
    std::vector<Tensor> inputs;
    for (const int value : node.inputs) inputs.push_back(known[value]);
    try {
      known.push_back(lower(builder, node, inputs));
    } catch (const std::invalid_argument& error) {
      throw std::invalid_argument(node.name.empty() ? error.what() : "at " + node.name + ", " + error.what());
    }
    builder.budget.give_back();
    // A rule may give its input back.
    const auto shares = [&](const Tensor& x) { return !x.last_use && x.value->base() == known.back().value->base(); };
    known.back().last_use = uses[known.size() - 1] == 1 && std::none_of(inputs.begin(), inputs.end(), shares);
  }
  return known;
}

// The values of the caller's arrays: the inputs, and the outputs, whose ports get their shapes.
std::pair<std::vector<Value*>, std::vector<Value*>> drafted(Builder& builder, const Graph& graph,
                                                            const std::vector<Port>& inputs,
                                                            std::vector<Port>& outputs) {
  require(outputs.size() == graph.outputs.size(), "the wrong number of outputs");
  const std::vector<Tensor> known = lowered(builder, graph, inputs);
  std::vector<Value*> given, results;
  for (int index = 0; index < graph.inputs; ++index) given.push_back(known[index].value);
  for (std::size_t index = 0; index < outputs.size(); ++index) {
    const Tensor& x = known[graph.outputs[index]];
    require(x.value->kind == Kind::kFloats, "an output is no array of floats");
    results.push_back(builder.result(x.value, !outputs[index].channels_last, x.last_use));
    outputs[index].shape = x.shape;
  }
  builder.round_before_moving(results);
  return {given, results};
}

}  // namespace

Need::Need(const Graph& graph, const std::vector<Port>& inputs, const Target& target, Budget budget) {
  const double before = budget.spent();
  Builder builder(target, budget);
  std::vector<Port> outputs(graph.outputs.size());
  const auto [given, results] = drafted(builder, graph, inputs, outputs);
  for (const Port& port : outputs) output_shapes.push_back(port.shape);
  for (const Value* x : given) input_bytes += bytes_of(*x);
  for (const Value* x : results) output_bytes += bytes_of(*x);
  weights = builder.packer.sizes(), scratch = builder.scratch_bytes(), placement = builder.placement(given, results);
  for (const auto& [place, bytes] : weights) weight_bytes += bytes;
  program = budget.spent() - before + Block::size_for(builder.tables.bytes());
}

Executable::Executable(const Graph& graph, const std::vector<Port>& inputs, std::vector<Port> ports,
                       const Machine& machine)
    : outputs(std::move(ports)) {
  Budget unlimited;
  Builder builder(machine.kernels.target, unlimited);
  const auto [given, results] = drafted(builder, graph, inputs, outputs);
  for (const Node& node : graph.nodes)
    for (const auto& [name, array] : node.attributes) kept.push_back(array);  // some steps read them as they are
  program = builder.build(machine, given, results, kept);
  for (const Draft& draft : builder.drafts()) labels.push_back(draft.label);
}

std::vector<Shape> output_shapes(const Graph& graph, const std::vector<Port>& inputs) {
  Budget unlimited;
  Builder builder(kGenericTarget, unlimited);
  const std::vector<Tensor> known = lowered(builder, graph, inputs);
  std::vector<Shape> shapes;
  for (const int value : graph.outputs) shapes.push_back(known[value].shape);
  return shapes;
}

}  // namespace tabconv
