// Graphs, and their executables.
#include "graph/executable.h"
#include "python/module.h"
#include "runtime/system.h"
#include "runtime/workspace.h"

namespace tabconv {
namespace {

using SharedArray = std::shared_ptr<const Array>;
using PortFields = std::tuple<Shape, bool, Size>;

// It shares the memory.
SharedArray array_of(const Dense<nb::ro>& values) {
  const nb::dlpack::dtype types[] = {nb::dtype<int8_t>(), nb::dtype<uint8_t>(), nb::dtype<int32_t>(),
                                     nb::dtype<float>(), nb::dtype<double>()};
  const auto type = static_cast<Type>(std::find(std::begin(types), std::end(types), values.dtype()) - types);
  require(type != Type::kCount, "a graph holds no arrays of this type");
  return std::make_shared<Array>(type, shape_of(values),
                                 std::shared_ptr<const void>(std::make_shared<Dense<nb::ro>>(values), values.data()));
}

std::vector<Port> ports_of(const std::vector<PortFields>& fields) {
  std::vector<Port> ports;
  for (const auto& [shape, channels_last, k] : fields) ports.push_back({shape, channels_last, k});
  return ports;
}

// All that are alive share their workspaces, and the last one takes them along.
struct RunnableExecutable : Executable {
  using Executable::Executable;

  const std::shared_ptr<Workspaces> idle = [] {
    static auto& shared = *new std::weak_ptr<Workspaces>;
    const Lock lock(Guarded::kWorkspaces);
    const auto alive = shared.lock(), own = alive ? alive : std::make_shared<Workspaces>();
    return shared = own, own;
  }();
};

void run_in_passes(const RunnableExecutable& executable, const std::vector<Span<uint8_t>>& arrays, Size images,
                   int threads, double* seconds) {
  const Placement& placement = executable.program->placement();
  const Size pass = placement.images_in_a_pass(images, threads), bytes = pass * placement.bytes();
  Block workspace = (Lock(Guarded::kWorkspaces), executable.idle->take(bytes, INFINITY));
  if (!workspace.memory) workspace = Block(bytes);
  const auto interrupt = signal_check();
  for (Size first = 0; first < images; first += pass) {
    if (first) interrupt();
    const Size count = smaller(pass, images - first);
    std::vector<Span<uint8_t>> part;
    for (const auto& [data, size] : arrays) part.push_back({data + size / images * first, size / images * count});
    executable.program->run(part, count, threads, workspace.memory.get(), seconds);
  }
  const Lock lock(Guarded::kWorkspaces);
  executable.idle->give_back(std::move(workspace));
}

void make_executable(RunnableExecutable* executable, const Graph& graph, const std::vector<PortFields>& inputs,
                     const std::vector<bool>& channels_last, const std::string& backend, int threads) {
  std::vector<Port> outputs;
  for (const bool last : channels_last) outputs.push_back({{}, last});
  const nb::gil_scoped_release without_gil;
  new (executable) RunnableExecutable(graph, ports_of(inputs), outputs, {kernels_named(backend), threads});
}

// Each array is one dense block of memory, with its axes in whichever order the executable was made for.
void run_executable(const RunnableExecutable& executable, const std::vector<nb::ndarray<nb::device::cpu>>& arrays,
                    Size images, int threads, const std::optional<Dense<double>>& seconds) {
  require(!seconds || seconds->size() == executable.labels.size(), "one time is needed for each step");
  std::vector<Span<uint8_t>> spans;
  for (const auto& array : arrays) {
    Size last = 0;
    for (size_t axis = 0; axis < array.ndim(); ++axis) {
      require(array.stride(axis) >= 0, "an array is not dense");
      last += (dim(array, axis) - 1) * array.stride(axis);
    }
    require(array.size() == 0 || last + 1 == Size(array.size()), "an array is not dense");
    require(images > 0 ? array.nbytes() % images == 0 : !images && !array.nbytes(), "an array has the wrong size");
    spans.push_back({static_cast<uint8_t*>(array.data()), static_cast<Size>(array.nbytes())});
  }
  const nb::gil_scoped_release without_gil;
  run_in_passes(executable, spans, images, threads, seconds ? seconds->data() : nullptr);
}

}  // namespace

Attributes attributes_of(nb::dict arrays) {
  Attributes attributes;
  for (const auto [name, array] : arrays) attributes[nb::cast<std::string>(name)] = nb::cast<SharedArray>(array);
  return attributes;
}

void bind_graphs(nb::module_& module) {
  nb::class_<SharedArray>(module, "Array").def("__init__", [](SharedArray* array, const Dense<nb::ro>& values) {
    new (array) SharedArray(array_of(values));
  });
  nb::class_<Graph>(module, "Graph")
      .def("__init__", [](Graph* graph, int inputs) { new (graph) Graph{inputs, {}, {}}; })
      .def("append",
           [](Graph& graph, const std::string& operation, const std::string& name, const std::vector<int>& inputs,
              nb::dict arrays) {
             graph.nodes.push_back({operation, name, inputs, attributes_of(arrays)});
             return graph.inputs + graph.nodes.size() - 1;
           })
      .def_rw("outputs", &Graph::outputs)
      .def("output_shapes",
           [](const Graph& graph, const std::vector<PortFields>& inputs) {
             return output_shapes(graph, ports_of(inputs));
           })
      .def("__eq__", [](const Graph& a, const Graph& b) { return a == b; }, nb::is_operator());
  nb::class_<Label>(module, "Step")
      .def_ro("name", &Label::name)
      .def_ro("operation", &Label::operation)
      .def_ro("group", &Label::group)
      .def_prop_ro("terms", [](const Label& label) { return Size(label.terms); });
  nb::class_<RunnableExecutable>(module, "Executable")
      .def("__init__", make_executable)
      .def_ro("steps", &RunnableExecutable::labels, nb::rv_policy::copy)
      .def("run", run_executable, nb::arg("arrays"), nb::arg("images"), nb::arg("threads"),
           nb::arg("seconds") = nb::none());
}

}  // namespace tabconv
