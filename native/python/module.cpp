#include "python/module.h"

#include <chrono>

#include "errors.h"
#include "runtime/pool.h"
#include "runtime/system.h"

namespace tabconv {
namespace {

std::vector<std::string> backends() {
  std::vector<std::string> names;
  for (const Kernels* kernels : supported_kernels()) names.emplace_back(kernels->name);
  return names;
}

void as_tabconv_error(const std::exception_ptr& thrown, void* type) {
  try {
    std::rethrow_exception(thrown);
  } catch (const Error& error) {
    PyErr_SetObject(static_cast<PyObject*>(type), lenient(error.what()).ptr());
  }
}

}  // namespace

std::function<void()> signal_check() {
  using Clock = std::chrono::steady_clock;
  return [last = Clock::now()]() mutable {
    if (Clock::now() - last < std::chrono::milliseconds(100)) return;  // taking the GIL may mean waiting for it
    const nb::gil_scoped_acquire with_gil;
    if (PyErr_CheckSignals()) throw nb::python_error();
    last = Clock::now();
  };
}

nb::str lenient(const std::string& text) {
  return nb::steal<nb::str>(PyUnicode_DecodeUTF8(text.data(), text.size(), "replace"));
}

}  // namespace tabconv

NB_MODULE(_native, module) {
  using namespace tabconv;
  nb::set_leak_warnings(false);  // programs that a user's model holds at exit are no leak
  nb::register_exception_translator(
      as_tabconv_error, nb::object(nb::module_::import_("tabconv_pl.errors").attr("TabConvError")).release().ptr());
  module.def("backends", backends);
  module.def("borrow_openmp_threads", borrow_openmp_threads);
  module.def("usable_cores", usable_cores, nb::arg("root") = "");
  bind_encoders(module), bind_graphs(module), bind_sessions(module), bind_targets(module);
}
