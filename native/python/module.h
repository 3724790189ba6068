// The Python module. It takes plain buffers and releases the GIL while kernels run.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <algorithm>
#include <functional>

#include "graph/graph.h"
#include "isa/dispatch.h"

namespace tabconv {

namespace nb = nanobind;

template <typename... Traits>
using Dense = nb::ndarray<Traits..., nb::c_contig, nb::device::cpu>;

template <typename A>
Size dim(const A& array, int axis) {
  return static_cast<Size>(array.shape(axis));
}

template <typename A>
Shape shape_of(const A& array) {
  return {array.shape_ptr(), array.shape_ptr() + array.ndim()};
}

// From a dict of the module's Array.
Attributes attributes_of(nb::dict arrays);

// A file's text and a file's name need not be UTF-8.
nb::str lenient(const std::string& text);

// For native code that runs without the GIL: lets Python handle its signals now and then, and throws what they raise.
std::function<void()> signal_check();

void bind_encoders(nb::module_& module);
void bind_graphs(nb::module_& module);
void bind_sessions(nb::module_& module);
void bind_targets(nb::module_& module);

}  // namespace tabconv
