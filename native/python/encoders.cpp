// The encoders and the making of a table on their own, for fitting and for the layers that no program can hold.
#include "graph/encoding.h"
#include "graph/packer.h"
#include "python/module.h"
#include "runtime/tiling.h"

namespace tabconv {
namespace {

using Subvectors = Dense<const float, nb::ndim<3>>;
using Codes = Dense<Code, nb::ndim<2>>;

template <typename A>
bool has_shape(const A& array, std::initializer_list<Size> shape) {
  return std::equal(shape.begin(), shape.end(), array.shape_ptr());
}

Rows checked_rows(const Subvectors& values, const Codes& codes) {
  require(has_shape(codes, {dim(values, 0), dim(values, 1)}), "codes do not match the rows");
  return {values.data(), codes.data(), dim(values, 1), dim(values, 2)};
}

void nearest_narrow(const std::string& backend, int threads, const Subvectors& values, const Codes& codes,
                    const Dense<const float, nb::ndim<3>>& directions, const Dense<const float, nb::ndim<2>>& offsets) {
  const Rows rows = checked_rows(values, codes);
  const Size k = dim(offsets, 1), v = rows.v;
  require(v > 0 && v <= kMaxNarrowV && k <= kMaxK, "prototypes are too long or too many");
  require(has_shape(directions, {rows.s, k, v}) && dim(offsets, 0) == rows.s, "prototypes do not match the rows");
  const std::vector<float> packed = packed_prototypes(directions.data(), offsets.data(), rows.s, k, v);
  run_tiled(kernels_named(backend).nearest_narrow, Nearest{rows, packed.data(), k}, dim(values, 0),
            blocks_of(rows.s, panel_subspaces(v)), kPanel * k * v * 8, threads);
}

void nearest_wide(const std::string& backend, int threads, const Subvectors& values, const Codes& codes,
                  const Dense<const int32_t, nb::ndim<4>>& packed) {
  const Wide job{checked_rows(values, codes), packed.data(), dim(packed, 1)};
  const Size s = job.rows.s, v = job.rows.v, k = job.panels * kPanel;
  require(has_shape(packed, {s, job.panels, 2 + blocks_of(v, 2), kPanel}), "prototypes do not match the rows");
  require(k <= kMaxK && k % kOutputBlock == 0, "the number of prototypes is impossible");
  run_tiled(kernels_named(backend).nearest_wide, job, dim(values, 0), s, k * v, threads);
}

void grid(const std::string& backend, int threads, const Subvectors& values, const Codes& codes,
          const Dense<const float, nb::ndim<2>>& scales, const Dense<const float, nb::ndim<2>>& offsets,
          const Dense<const uint8_t>& cells, Size bits) {
  const Size s = dim(values, 1), v = dim(values, 2);
  require(has_shape(scales, {s, v}) && has_shape(offsets, {s, v}) && is_grid(cells.size(), s, v, bits),
          "the grid does not match the rows");
  const std::vector<float> packed = packed_grid(scales.data(), offsets.data(), s * v, nullptr);
  const Grid job{checked_rows(values, codes), packed.data(), cells.data(), bits};
  run_tiled(kernels_named(backend).grid, job, dim(values, 0), blocks_of(s, block_subspaces(v)), 16 * kOutputBlock,
            threads);
}

void signs(const std::string& backend, int threads, const Subvectors& values, const Codes& codes,
           const Dense<const float, nb::ndim<3>>& packed, Size bits) {
  const Signs job{checked_rows(values, codes), packed.data(), bits};
  const Size s = job.rows.s, v = job.rows.v;
  require(has_shape(packed, {s, 1 + v, kPanel}) && bits <= kMaxBits, "hyperplanes do not match the rows");
  run_tiled(kernels_named(backend).signs, job, dim(values, 0), s, 2 * kPanel * v + 100, threads);
}

void descend(const std::string& backend, int threads, const Subvectors& values, const Codes& codes,
             const Dense<const int32_t, nb::ndim<2>>& coordinates, const Dense<const float, nb::ndim<2>>& thresholds) {
  const Tree job{checked_rows(values, codes), coordinates.data(), thresholds.data(), dim(coordinates, 1)};
  const Size s = job.rows.s;
  require(job.depth <= kMaxBits && dim(coordinates, 0) == s && has_shape(thresholds, {s, (1 << job.depth) - 1}),
          "the trees do not match the rows");
  require(
      std::all_of(job.coordinates, job.coordinates + s * job.depth, [&](Size i) { return i >= 0 && i < job.rows.v; }),
      "a coordinate is outside the subvector");
  run_tiled(kernels_named(backend).descend, job, dim(values, 0), s, 30 * job.depth, threads);
}

void tabulate(const std::string& backend, int threads, const Dense<const int8_t, nb::ndim<3>>& prototypes,
              const Dense<const int8_t, nb::ndim<4>>& weights, const Dense<const float, nb::ndim<1>>& multipliers,
              const Dense<int8_t, nb::ndim<4>>& table) {
  const Size taps = dim(weights, 0), s = dim(prototypes, 0), k = dim(prototypes, 1), v = dim(prototypes, 2),
             outputs = dim(multipliers, 0);
  require(v <= kMaxNarrowV && has_shape(weights, {taps, s, v, outputs}) && has_shape(table, {taps, s, k, outputs}),
          "the factors do not match the table");
  const Factors factors{prototypes.data(), weights.data(), multipliers.data(), taps, s, k, v, outputs};
  const Machine machine{kernels_named(backend), threads};
  const Size padded = rounded_up(outputs, kOutputBlock);
  in_parallel(s, 1. * table.size(), machine, [&](Size subspace) {
    std::vector<int8_t> rows(taps * padded);
    for (Size code = 0; code < k; ++code) {
      machine.kernels.tabulate(factors, subspace, code, rows.data());
      for (Size tap = 0; tap < taps; ++tap) std::copy_n(&rows[tap * padded], outputs, &table(tap, subspace, code, 0));
    }
  });
}

}  // namespace

void bind_encoders(nb::module_& module) {
  const nb::call_guard<nb::gil_scoped_release> without_gil;
  module.attr("PANEL") = kPanel;
  module.attr("OUTPUT_BLOCK") = kOutputBlock;
  module.attr("WIDE_LENGTH") = kWideLength;
  module.def("nearest_narrow", nearest_narrow, without_gil);
  module.def("nearest_wide", nearest_wide, without_gil);
  module.def("grid", grid, without_gil);
  module.def("signs", signs, without_gil);
  module.def("descend", descend, without_gil);
  module.def("tabulate", tabulate, without_gil);
}

}  // namespace tabconv
