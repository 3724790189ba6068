// Files, and sessions on them.
#include "python/module.h"
#include "session/session.h"

namespace tabconv {
namespace {

using Arrays = std::vector<Dense<nb::ro>>;
using Texts = std::vector<std::string>;

std::vector<Batch> as_batches(const Arrays& arrays) {
  std::vector<Batch> batches;
  for (const auto& array : arrays) {
    require(array.dtype() == nb::dtype<uint8_t>() || array.dtype() == nb::dtype<float>(),
            "an array is neither float32 nor uint8");
    batches.push_back({array.dtype() == nb::dtype<uint8_t>(), shape_of(array), const_cast<void*>(array.data())});
  }
  return batches;
}

nb::list as_list(const Texts& texts) {
  nb::list list;
  for (const std::string& text : texts) list.append(lenient(text));
  return list;
}

// Each as a list of numbers.
nb::dict as_dict(const Attributes& attributes) {
  nb::dict dict;
  for (const auto& [name, array] : attributes) {
    nb::list values;
    for (Size i = 0; i < array->size; ++i) {
      if (array->type == Type::kFloat32) values.append(static_cast<const float*>(array->data.get())[i]);
      if (array->type == Type::kInt32) values.append(static_cast<const int32_t*>(array->data.get())[i]);
    }
    dict[lenient(name)] = values;
  }
  return dict;
}

nb::bytes content_of(const Network& network) {
  const std::vector<uint8_t> bytes = file_of(network);
  return nb::bytes(bytes.data(), bytes.size());
}

nb::bytes file_bytes(const Graph& graph, const std::vector<Shape>& example, bool any_size, const Texts& output_names,
                     const Texts& classes, nb::dict preprocessing) {
  return content_of({graph, example, any_size, output_names, classes, attributes_of(preprocessing)});
}

// Each input is whether it holds pictures, and its shape: a size is refused before any array is converted.
std::vector<Shape> output_shapes_of(const Session& session, const std::vector<std::tuple<bool, Shape>>& inputs) {
  std::vector<Batch> batches;
  for (const auto& [is_pictures, shape] : inputs) batches.push_back({is_pictures, shape, nullptr});
  return session.output_shapes(batches);
}

void open_content(Session* session, const Dense<const uint8_t>& content, Size threads, double memory_limit,
                  const std::string& backend) {
  const nb::gil_scoped_release without_gil;
  new (session) Session(Span<const uint8_t>{content.data(), Size(content.size())}, {threads, memory_limit, backend});
}

void open_path(Session* session, nb::bytes path, Size threads, double memory_limit, const std::string& backend) {
  const char* name = path.c_str();
  const nb::gil_scoped_release without_gil;
  new (session) Session(name, {threads, memory_limit, backend});
}

void scale_and_crop(const Session& session, const Dense<const uint8_t, nb::ndim<3>>& picture,
                    const Dense<uint8_t>& fitted) {
  const Preprocessing& preprocessing = session.preprocessing();
  require(dim(picture, 2) == preprocessing.colours &&
              Size(fitted.size()) == preprocessing.size[0] * preprocessing.size[1] * preprocessing.colours,
          "an array has the wrong size");
  session.scale_and_crop(picture.data(), dim(picture, 0), dim(picture, 1), fitted.data());
}

}  // namespace

void bind_sessions(nb::module_& module) {
  const nb::call_guard<nb::gil_scoped_release> without_gil;
  module.def("file_bytes", file_bytes);
  nb::class_<Session>(module, "Session")
      .def("__init__", open_path)
      .def("__init__", open_content)
      .def("content", [](const Session& x) { return content_of(x.network()); })
      .def("output_shapes", output_shapes_of, without_gil)
      .def(
          "run",
          [](const Session& x, const Arrays& inputs, const Arrays& outputs) {
            x.run(as_batches(inputs), as_batches(outputs), signal_check());
          },
          without_gil)
      .def("scale_and_crop", scale_and_crop, without_gil)
      .def_prop_ro("example", [](const Session& x) { return x.network().example; })
      .def_prop_ro("any_size", [](const Session& x) { return x.network().any_size; })
      .def_prop_ro("output_names", [](const Session& x) { return as_list(x.network().output_names); })
      .def_prop_ro("classes", [](const Session& x) { return as_list(x.network().classes); })
      .def_prop_ro("preprocessing", [](const Session& x) { return as_dict(x.network().preprocessing); })
      .def_prop_ro("threads", [](const Session& x) { return x.machine().threads; })
      .def_prop_ro("backend", [](const Session& x) { return x.machine().kernels.name; });
}

}  // namespace tabconv
