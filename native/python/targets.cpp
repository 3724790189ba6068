// The targets, and what a layer costs on one.
#include "graph/costs.h"
#include "python/module.h"

namespace tabconv {
namespace {

// A layer's geometry on a target.
struct TargetLayer {
  TargetLayer(const Target& target, nb::dict window, const Shape& input, Size outputs, double batch)
      : sweep(windowed(attributes_of(window), input, unlimited)),
        costs(target, input, sweep, outputs, batch),
        pairs(target, sweep.runs(unlimited), blocks_of(input[0], 2), outputs) {}

  Budget unlimited;
  const Sweep sweep;
  const LayerCosts costs;
  const Slicing pairs;
};

}  // namespace

void bind_targets(nb::module_& module) {
  using namespace nb::literals;
  nb::class_<Target>(module, "Target").def_ro("name", &Target::name).def_ro("dot_product", &Target::dot_product);
  module.attr("TARGETS") = nb::cast(std::vector(std::begin(kTargets), std::end(kTargets)), nb::rv_policy::reference);
  nb::class_<TargetLayer>(module, "TargetLayer")
      .def(nb::init<const Target&, nb::dict, const Shape&, Size, double>())
      .def(
          "float32", [](const TargetLayer& x, Size groups) { return x.costs.float32(groups); }, "groups"_a)
      .def(
          "int8",
          [](const TargetLayer& x, Size input_bits, Size top_weight, bool is_signed, double density) {
            return x.costs.int8({input_bits, top_weight, is_signed, density});
          },
          "input_bits"_a, "top_weight"_a, "signed"_a, "density"_a)
      .def(
          "table",
          [](const TargetLayer& x, Size v, Size k, double density, bool free_zero, bool by_grid, Size group) {
            return x.costs.table({v, k, density, free_zero, by_grid, group});
          },
          "v"_a, "k"_a, "density"_a, "free_zero"_a, "by_grid"_a, "byte_group"_a)
      .def("segment", [](const TargetLayer& x) { return std::tuple(x.pairs.taps, x.pairs.span, 2 * x.pairs.chunk); });
}

}  // namespace tabconv
