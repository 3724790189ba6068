// The targets, and what a layer costs on one.
#include "graph/costs.h"
#include "python/module.h"

namespace tabconv {
namespace {

struct PlannedLayer : LayerCosts {
  std::tuple<std::vector<Size>, Size, Size> segment;  // of the zero-skipping kernel: its taps, span and channels
};

void make_layer(PlannedLayer* layer, const Target& target, nb::dict window, const Shape& input, Size outputs,
                double calls, Size batch) {
  Budget unlimited;
  const Sweep sweep = windowed(attributes_of(window), input, unlimited);
  const Slicing pairs(target, sweep.runs(unlimited), blocks_of(input[0], 2), outputs, 2, Kind::kLevels);
  new (layer) PlannedLayer{{target, input, sweep, outputs, calls, batch}, {pairs.taps, pairs.span, 2 * pairs.chunk}};
}

double int8_cycles(const PlannedLayer& layer, Size input_bits, Size top_weight, bool is_signed, double density) {
  const Int8Ranges ranges{input_bits, top_weight, is_signed, density};
  return layer.quickest_int8(ranges, [](Int8Kernel) { return true; }).second;
}

}  // namespace

void bind_targets(nb::module_& module) {
  nb::class_<Target>(module, "Target").def_ro("name", &Target::name).def_ro("dot_product", &Target::dot_product);
  module.attr("USUAL_BATCH") = kUsualBatch;
  module.attr("TARGETS") = nb::cast(std::vector(std::begin(kTargets), std::end(kTargets)), nb::rv_policy::reference);
  nb::class_<PlannedLayer>(module, "LayerCosts")
      .def("__init__", make_layer)
      .def("float32", &PlannedLayer::float32)
      .def("int8", int8_cycles)
      .def("table", &PlannedLayer::table)
      .def_ro("segment", &PlannedLayer::segment);
}

}  // namespace tabconv
