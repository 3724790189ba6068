// The Python module. It takes plain buffers and releases the GIL while kernels run.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <algorithm>
#include <initializer_list>

#include "isa/dispatch.h"
#include "runtime/program.h"
#include "runtime/tiling.h"

namespace nb = nanobind;
using namespace tabconv;

namespace {

template <typename... Traits>
using Array = nb::ndarray<Traits..., nb::c_contig, nb::device::cpu>;
using Subvectors = Array<const float, nb::ndim<3>>;
using Codes = Array<Code, nb::ndim<2>>;

template <typename A>
Size dim(const A& array, int axis) {
  return static_cast<Size>(array.shape(axis));
}

template <typename A>
bool has_shape(const A& array, std::initializer_list<Size> shape) {
  return std::equal(shape.begin(), shape.end(), array.shape_ptr());
}

Rows checked_rows(const Subvectors& values, const Codes& codes) {
  require(has_shape(codes, {dim(values, 0), dim(values, 1)}), "codes do not match the rows");
  return {values.data(), codes.data(), dim(values, 1), dim(values, 2)};
}

void nearest_narrow(const std::string& backend, int threads, const Subvectors& values, const Codes& codes,
                    const Array<const float, nb::ndim<4>>& packed) {
  const Nearest job{checked_rows(values, codes), packed.data(), dim(packed, 1)};
  const Size v = job.rows.v;
  require(v > 0 && v <= kMaxNarrowV && job.k <= kMaxK, "prototypes are too long or too many");
  const Size panels = blocks_of(job.rows.s, panel_subspaces(v));
  require(has_shape(packed, {panels, job.k, 1 + v, kPanel}), "prototypes do not match the rows");
  run_tiled(kernels_named(backend).nearest_narrow, job, dim(values, 0), panels, kPanel * job.k * v * 8, threads);
}

void nearest_wide(const std::string& backend, int threads, const Subvectors& values, const Codes& codes,
                  const Array<const int32_t, nb::ndim<4>>& packed) {
  const Wide job{checked_rows(values, codes), packed.data(), dim(packed, 1)};
  const Size s = job.rows.s, v = job.rows.v, k = job.panels * kPanel;
  require(has_shape(packed, {s, job.panels, 2 + blocks_of(v, 2), kPanel}), "prototypes do not match the rows");
  require(k <= kMaxK && k % kOutputBlock == 0, "the number of prototypes is impossible");
  run_tiled(kernels_named(backend).nearest_wide, job, dim(values, 0), s, k * v, threads);
}

void grid(const std::string& backend, int threads, const Subvectors& values, const Codes& codes,
          const Array<const float, nb::ndim<2>>& packed, const Array<const uint8_t>& cells, Size bits) {
  const Grid job{checked_rows(values, codes), packed.data(), cells.data(), bits};
  const Size s = job.rows.s, v = job.rows.v;
  require(has_shape(packed, {2, s * v}) && is_grid(cells.size(), s, v, bits), "the grid does not match the rows");
  run_tiled(kernels_named(backend).grid, job, dim(values, 0), blocks_of(s, block_subspaces(v)), 16 * kOutputBlock, threads);
}

void signs(const std::string& backend, int threads, const Subvectors& values, const Codes& codes,
           const Array<const float, nb::ndim<3>>& packed, Size bits) {
  const Signs job{checked_rows(values, codes), packed.data(), bits};
  const Size s = job.rows.s, v = job.rows.v;
  require(has_shape(packed, {s, 1 + v, kPanel}) && bits <= kMaxBits, "hyperplanes do not match the rows");
  run_tiled(kernels_named(backend).signs, job, dim(values, 0), s, 2 * kPanel * v + 100, threads);
}

void descend(const std::string& backend, int threads, const Subvectors& values, const Codes& codes,
             const Array<const int32_t, nb::ndim<2>>& coordinates, const Array<const float, nb::ndim<2>>& thresholds) {
  const Tree job{checked_rows(values, codes), coordinates.data(), thresholds.data(), dim(coordinates, 1)};
  const Size s = job.rows.s;
  require(job.depth <= kMaxBits && dim(coordinates, 0) == s && has_shape(thresholds, {s, (1 << job.depth) - 1}),
          "the trees do not match the rows");
  require(std::all_of(job.coordinates, job.coordinates + s * job.depth, [&](Size i) { return i >= 0 && i < job.rows.v; }),
          "a coordinate is outside the subvector");
  run_tiled(kernels_named(backend).descend, job, dim(values, 0), s, 30 * job.depth, threads);
}

template <typename T>
void get(nb::handle from, const char* name, T& field) {
  field = nb::cast<T>(from.attr(name));
}

// From a tabconv_pl.runtime.steps.Value.
Format format_of(nb::handle from) {
  Format x;
  get(from, "kind", x.kind), get(from, "pixels", x.pixels), get(from, "channels", x.channels), get(from, "k", x.k);
  return x;
}

// Reads steps from the fields of tabconv_pl.runtime.steps.Step, and keeps their arrays alive.
class StepReader {
 public:
  // `numbers` has the buffer of each value that needs one.
  StepSpec read(nb::handle from, nb::dict numbers) {
    const auto operand = [&](nb::handle value) {
      return numbers.contains(value) ? Operand{nb::cast<int>(numbers[value]), format_of(value)} : Operand{};
    };
    StepSpec spec;
    Step& step = spec.step;
    get(from, "operation", spec.operation), get(from, "positions", step.positions), get(from, "taps", step.taps);
    get(from, "outputs", step.outputs), get(from, "activation", step.activation), get(from, "low", step.low);
    get(from, "high", step.high), get(from.attr("output"), "planar", step.planar_output);
    const auto parameters = nb::cast<std::vector<Size>>(from.attr("parameters"));
    std::copy_n(parameters.begin(), smaller(parameters.size(), kParameters), step.parameters);
    for (nb::handle input : from.attr("inputs")) spec.inputs.push_back(operand(input));
    step.residual = operand(from.attr("residual")), step.output = operand(from.attr("output"));
    step.sources = span<int32_t>(from.attr("sources")), step.integers = span<int32_t>(from.attr("integers"));
    step.scale = span<float>(from.attr("scale")), step.bias = span<float>(from.attr("bias"));
    step.weights = span<uint8_t>(from.attr("weights"));
    step.lines = span<int32_t>(from.attr("lines")), step.order = span<uint8_t>(from.attr("order"));
    for (nb::handle encoding : from.attr("encodings"))
      spec.encodings.push_back({operand(encoding[0]), span<float>(encoding[1]), span<int32_t>(encoding[2]),
                                span<uint8_t>(encoding[3]), nb::cast<Size>(encoding[4])});
    return spec;
  }

 private:
  template <typename T>
  Span<const T> span(nb::handle object) {
    if (object.is_none()) return {};
    const auto array = nb::cast<Array<const T>>(object, false);
    arrays_.push_back(nb::borrow(object));
    return {array.data(), static_cast<Size>(array.size())};
  }

  std::vector<nb::object> arrays_;
};

class PythonProgram {
 public:
  PythonProgram(const std::string& backend, nb::list inputs, int outputs, nb::list steps, nb::dict numbers)
      : program_(kernels_named(backend), as_formats(inputs), outputs, as_steps(steps, numbers)) {}

  // Each array is one dense block of memory, with its axes in whichever order the program was built for.
  void run(const std::vector<nb::ndarray<nb::device::cpu>>& arrays, Size images, int threads,
           const std::optional<Array<double>>& seconds) const {
    require(!seconds || seconds->size() == program_.step_count(), "one time is needed for each step");
    std::vector<Span<uint8_t>> spans;
    for (const auto& array : arrays) {
      Size last = 0;
      for (size_t axis = 0; axis < array.ndim(); ++axis) {
        require(array.stride(axis) >= 0, "an array is not dense");
        last += (dim(array, axis) - 1) * array.stride(axis);
      }
      require(array.size() == 0 || last + 1 == Size(array.size()), "an array is not dense");
      spans.push_back({static_cast<uint8_t*>(array.data()), static_cast<Size>(array.nbytes())});
    }
    const nb::gil_scoped_release without_gil;
    program_.run(spans, images, threads, seconds ? seconds->data() : nullptr);
  }

 private:
  static std::vector<Format> as_formats(nb::list values) {
    std::vector<Format> formats;
    for (nb::handle value : values) formats.push_back(format_of(value));
    return formats;
  }

  std::vector<StepSpec> as_steps(nb::list steps, nb::dict numbers) {
    std::vector<StepSpec> specs;
    for (nb::handle step : steps) specs.push_back(reader_.read(step, numbers));
    return specs;
  }

  StepReader reader_;
  Program program_;
};

std::vector<std::string> backends() {
  std::vector<std::string> names;
  for (const Kernels* kernels : supported_kernels()) names.emplace_back(kernels->name);
  return names;
}

}  // namespace

NB_MODULE(_native, module) {
  const nb::call_guard<nb::gil_scoped_release> without_gil;
  nb::set_leak_warnings(false);  // programs that a user's model holds at exit are no leak
  module.attr("PANEL") = kPanel;
  module.attr("OUTPUT_BLOCK") = kOutputBlock;
  module.attr("WIDE_LENGTH") = kWideLength;
  module.attr("MAX_ENCODINGS") = kMaxEncodings;
  module.def("backends", backends);
  module.def("nearest_narrow", nearest_narrow, without_gil);
  module.def("nearest_wide", nearest_wide, without_gil);
  module.def("grid", grid, without_gil);
  module.def("signs", signs, without_gil);
  module.def("descend", descend, without_gil);
  nb::enum_<Kind>(module, "Kind")
      .value("FLOATS", Kind::kFloats)
      .value("CODES", Kind::kCodes)
      .value("LEVELS", Kind::kLevels);
  nb::enum_<Activation>(module, "Activation")
      .value("CLAMP", Activation::kClamp)
      .value("LEAKY", Activation::kLeaky)
      .value("SIGMOID", Activation::kSigmoid)
      .value("SILU", Activation::kSilu)
      .value("HARD_SIGMOID", Activation::kHardSigmoid)
      .value("HARD_SWISH", Activation::kHardSwish);
  nb::class_<PythonProgram>(module, "Program")
      .def(nb::init<const std::string&, nb::list, int, nb::list, nb::dict>())
      .def("run", &PythonProgram::run, nb::arg("arrays"), nb::arg("images"), nb::arg("threads"),
           nb::arg("seconds") = nb::none());
}
