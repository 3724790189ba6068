// The Python module. Kernels trust their arguments, so every shape and index is checked here.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <initializer_list>
#include <stdexcept>

#include "dispatch.h"

namespace nb = nanobind;
using namespace tabconv;

namespace {

template <typename T, int kRank>
using Array = nb::ndarray<T, nb::ndim<kRank>, nb::c_contig, nb::device::cpu>;

constexpr Size kMaxK = 32768;
constexpr Size kMaxTerms = INT32_MAX / 255;

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

template <typename A>
Size dim(const A& array, int axis) {
  return static_cast<Size>(array.shape(axis));
}

template <typename A>
bool has_shape(const A& array, std::initializer_list<Size> shape) {
  return std::equal(shape.begin(), shape.end(), array.shape_ptr());
}

template <typename T>
bool all_within(const T* values, size_t size, Size least, Size limit) {
  T low = 0, high = -1;
  for (size_t i = 0; i < size; ++i) low = std::min(low, values[i]), high = std::max(high, values[i]);
  return low >= least && high < limit;
}

Rows checked_rows(const Array<const float, 3>& values, const Array<Code, 2>& codes) {
  require(has_shape(codes, {dim(values, 0), dim(values, 1)}), "codes do not match the rows");
  return {values.data(), codes.data(), dim(values, 1), dim(values, 2)};
}

void nearest_narrow(const std::string& backend, int threads, Array<const float, 3> values, Array<Code, 2> codes,
                    Array<const float, 4> packed) {
  const Nearest job{checked_rows(values, codes), packed.data(), dim(packed, 1)};
  const Size blocks = blocks_of(job.rows.s, kScoreBlock), v = job.rows.v;
  require(has_shape(packed, {blocks, job.k, 1 + v, kScoreBlock}), "prototypes do not match the rows");
  require(v <= kMaxNarrowV && job.k <= kMaxK, "prototypes are too long or too many");
  run_tiled(kernels_named(backend).nearest_narrow, job, dim(values, 0), blocks, kScoreBlock * job.k * v * 8, threads);
}

void nearest_wide(const std::string& backend, int threads, Array<const float, 3> values, Array<Code, 2> codes,
                  Array<const float, 4> packed) {
  const Nearest job{checked_rows(values, codes), packed.data(), dim(packed, 1) * kScoreBlock};
  const Size s = job.rows.s, v = job.rows.v;
  require(has_shape(packed, {s, dim(packed, 1), 1 + v, kScoreBlock}), "prototypes do not match the rows");
  require(job.k <= kMaxK, "too many prototypes");
  run_tiled(kernels_named(backend).nearest_wide, job, dim(values, 0), s, job.k * v * 2, threads);
}

Lookup checked_lookup(const Array<const Code, 3>& codes, const Array<const int32_t, 2>& sources, const void* table,
                      Size k, const Array<const float, 1>& bias, bool relu, const Array<float, 3>& out) {
  require(has_shape(out, {dim(codes, 0), dim(sources, 0), dim(bias, 0)}), "the output has the wrong shape");
  require(all_within(codes.data(), codes.size(), 0, k), "a code is outside the table");
  require(all_within(sources.data(), sources.size(), -1, dim(codes, 1)), "a source is outside the image");
  return {codes.data(),  sources.data(),  table,           nullptr,       bias.data(), out.data(),
          dim(codes, 1), dim(sources, 0), dim(sources, 1), dim(codes, 2), k,           dim(bias, 0), relu};
}

void run_lookup(void (*kernel)(const Lookup&, Range, Size), const Lookup& job, Size images, int threads) {
  const Size blocks = blocks_of(job.outputs, kOutputBlock);
  run_tiled(kernel, job, images * job.positions, blocks, job.taps * job.s * kOutputBlock, threads);
}

void lookup_int8(const std::string& backend, int threads, Array<const Code, 3> codes, Array<const int32_t, 2> sources,
                 Array<const uint8_t, 5> table, Array<const float, 1> scale, Array<const float, 1> bias, bool relu,
                 Array<float, 3> out) {
  Lookup job = checked_lookup(codes, sources, table.data(), dim(table, 3), bias, relu, out);
  job.scale = scale.data();
  require(has_shape(table, {blocks_of(job.outputs, kOutputBlock), job.taps, job.s, job.k, kOutputBlock}) &&
              has_shape(scale, {job.outputs}) && job.k > 0,
          "the table does not match the layer");
  require(job.taps * job.s <= kMaxTerms, "the sum would overflow 32 bits");
  run_lookup(kernels_named(backend).lookup_int8, job, dim(codes, 0), threads);
}

void lookup_float(const std::string& backend, int threads, Array<const Code, 3> codes, Array<const int32_t, 2> sources,
                  Array<const float, 4> table, Array<const float, 1> bias, bool relu, Array<float, 3> out) {
  const Lookup job = checked_lookup(codes, sources, table.data(), dim(table, 2), bias, relu, out);
  require(has_shape(table, {job.taps, job.s, job.k, job.outputs}), "the table does not match the layer");
  run_lookup(kernels_named(backend).lookup_float, job, dim(codes, 0), threads);
}

std::vector<std::string> backends() {
  std::vector<std::string> names;
  for (const Kernels* kernels : supported_kernels()) names.emplace_back(kernels->name);
  return names;
}

}  // namespace

NB_MODULE(_native, module) {
  const nb::call_guard<nb::gil_scoped_release> without_gil;
  module.attr("SCORE_BLOCK") = kScoreBlock;
  module.attr("OUTPUT_BLOCK") = kOutputBlock;
  module.attr("MAX_NARROW_V") = kMaxNarrowV;
  module.def("backends", backends);
  module.def("nearest_narrow", nearest_narrow, without_gil);
  module.def("nearest_wide", nearest_wide, without_gil);
  module.def("lookup_int8", lookup_int8, without_gil);
  module.def("lookup_float", lookup_float, without_gil);
}
