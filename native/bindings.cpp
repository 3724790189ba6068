// The Python module. It takes plain buffers and releases the GIL while kernels run.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <initializer_list>

#include "dispatch.h"
#include "program.h"

namespace nb = nanobind;
using namespace tabconv;

namespace {

template <typename... Traits>
using Array = nb::ndarray<Traits..., nb::c_contig, nb::device::cpu>;
using Subvectors = Array<const float, nb::ndim<3>>;
using Codes = Array<Code, nb::ndim<2>>;
using BufferFields = std::vector<std::tuple<Size, Size, Size>>;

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

// Reads steps from the fields of tabconv_pl.runtime.program.Step, and keeps their arrays alive.
class StepReader {
 public:
  StepSpec read(nb::handle from) {
    const auto get = [&](const char* name, auto& field) {
      field = nb::cast<std::decay_t<decltype(field)>>(from.attr(name));
    };
    StepSpec spec;
    Step& step = spec.step;
    get("operation", step.operation), get("pixels", step.pixels), get("channels", step.channels);
    get("positions", step.positions), get("taps", step.taps), get("outputs", step.outputs);
    get("planar_input", step.planar_input), get("planar_output", step.planar_output);
    get("k", step.k), get("group", step.group), get("run", step.run), get("low", step.low), get("high", step.high);
    get("first_code", step.first_code), get("input", spec.input), get("residual", spec.residual), get("output", spec.output);
    spec.sources = span<int32_t>(from.attr("sources")), spec.floors = span<int32_t>(from.attr("floors"));
    spec.scale = span<float>(from.attr("scale")), spec.bias = span<float>(from.attr("bias"));
    spec.weights = span<uint8_t>(from.attr("weights"));
    for (nb::handle encoding : from.attr("encodings"))
      spec.encodings.push_back({nb::cast<int>(encoding[0]), span<float>(encoding[1]), span<int32_t>(encoding[2]),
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
  PythonProgram(const std::string& backend, const BufferFields& buffers, int inputs, int outputs, nb::list steps)
      : program_(kernels_named(backend), as_buffers(buffers), inputs, outputs, as_steps(steps)) {}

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
  static std::vector<Buffer> as_buffers(const BufferFields& fields) {
    std::vector<Buffer> buffers;
    for (const auto& [values, k, listed] : fields) buffers.push_back({values, k, listed});
    return buffers;
  }

  std::vector<StepSpec> as_steps(nb::list steps) {
    std::vector<StepSpec> specs;
    for (nb::handle step : steps) specs.push_back(reader_.read(step));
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
  module.attr("SPARSE_FLOOR") = kSparseFloor;
  module.def("backends", backends);
  module.def("nearest_narrow", nearest_narrow, without_gil);
  module.def("nearest_wide", nearest_wide, without_gil);
  module.def("grid", grid, without_gil);
  module.def("signs", signs, without_gil);
  module.def("descend", descend, without_gil);
  nb::enum_<Operation>(module, "Operation")
      .value("COPY", Operation::kCopy)
      .value("MAX_POOL", Operation::kMaxPool)
      .value("AVERAGE_POOL", Operation::kAveragePool)
      .value("DENSE", Operation::kDense)
      .value("LOOKUP_INT8", Operation::kLookupInt8)
      .value("LOOKUP_FLOAT", Operation::kLookupFloat)
      .value("LOOKUP_SPARSE", Operation::kLookupSparse)
      .value("LIST", Operation::kList);
  nb::class_<PythonProgram>(module, "Program")
      .def(nb::init<const std::string&, const BufferFields&, int, int, nb::list>())
      .def("run", &PythonProgram::run, nb::arg("arrays"), nb::arg("images"), nb::arg("threads"),
           nb::arg("seconds") = nb::none());
}
