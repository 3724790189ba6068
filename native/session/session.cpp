#include "session/session.h"

#include <algorithm>
#include <cmath>

#include "isa/dispatch.h"
#include "runtime/system.h"

namespace tabconv {
namespace {

constexpr double kDefaultMemoryLimit = 2e9;
constexpr Size kMaxThreads = 1024, kExecutablesKept = 16;
constexpr Size kFloatsAtOnce = 1 << 21;  // of normalised pictures

void require_argument(bool condition, const char* message) {
  if (!condition) throw Error(Fault::kArgument, message);
}

Machine machine_for(const Options& options) {
  require_argument(options.threads >= 0 && options.threads <= kMaxThreads,
                   "The number of threads must be from 1 to 1024.");
  const int threads = options.threads ? int(options.threads) : usable_cores();
  return {kernels_named(options.backend), threads};
}

bool is_finite(const float* values, Size count) {
  int others = 0;
  for (Size i = 0; i < count; ++i) others |= !(std::abs(values[i]) <= std::numeric_limits<float>::max());
  return !others;
}

}  // namespace

Session::Session(const char* path, const Options& options) : Session(path, path, options) {}

Session::Session(Span<const uint8_t> file, const Options& options) : Session(file, "The file", options) {}

// The example's executable is the check of all that the graph says.
template <typename File>
Session::Session(File file, const std::string& name, const Options& options)
    : machine_(machine_for(options)), budget_(options.memory_limit ? options.memory_limit : kDefaultMemoryLimit) {
  try {
    network_ = read_file(file, budget_);
    const std::size_t outputs = network_.graph.outputs.size(), names = network_.output_names.size();
    require(network_.graph.inputs && outputs && (!names || names == outputs), "its inputs or outputs are missing");
    preprocessing_ = Preprocessing(network_.preprocessing);
    executable_for(network_.example);
    require(!preprocessing_.colours || preprocessing_.colours == network_.example[0][0],
            "its 'mean' does not fit its input");
  } catch (const std::invalid_argument& error) {
    throw Error(Fault::kDamaged, name + " is damaged (" + error.what() + "). Copy it again, or save it again.");
  }
}

Shape Session::image_of(const Batch& input, const Shape& example) const {
  const auto refusal = [&](const std::string& wanted) {
    return Error(Fault::kArgument, "The network takes " + wanted + ", not [" + text_of(input.shape) + "].");
  };
  require_argument(
      !input.is_pictures || preprocessing_.colours,
      "The file does not say how to normalise uint8 pictures. Pass float32, or save it with mean and std.");
  Shape shape(input.shape.begin() + !input.shape.empty(), input.shape.end());
  if (input.is_pictures && !shape.empty()) std::rotate(shape.begin(), shape.end() - 1, shape.end());
  const bool fits = shape.size() == example.size() && shape[0] == example[0] &&
                    (!input.is_pictures || shape[0] == preprocessing_.colours);
  if (!fits || (!network_.any_size && shape != example)) {
    const std::string colours = std::to_string(example[0]), size = text_of(example, 1);
    const std::string wanted = input.is_pictures ? "uint8 [images, " + size + ", " + colours + "]"
                                                 : "float32 [images, " + text_of(example) + "]";
    throw refusal(wanted + (network_.any_size ? " or another image size" : " and no other image size"));
  }
  return shape;
}

std::shared_ptr<const Executable> Session::executable_for(const std::vector<Batch>& inputs) const {
  if (inputs.size() != network_.example.size())
    throw Error(Fault::kArgument, "The number of inputs must be " + std::to_string(network_.example.size()) + ", not " +
                                      std::to_string(inputs.size()) + ".");
  std::vector<Shape> shapes;
  for (const Batch& input : inputs) {
    shapes.push_back(image_of(input, network_.example[shapes.size()]));
    require_argument(input.shape[0] == inputs[0].shape[0], "The inputs must have the same number of images.");
    require_argument(input.shape[0] >= 0 && input.shape[0] < 1 << 29, "The number of images is impossible.");
  }
  try {
    return executable_for(shapes);
  } catch (const std::invalid_argument& error) {
    throw Error(Fault::kArgument, "The network cannot take the shape [" + text_of(inputs[0].shape) +
                                      "]: " + error.what() + ". It was saved with images of size (" +
                                      text_of(network_.example[0], 1) + ").");
  }
}

std::shared_ptr<const Executable> Session::executable_for(const std::vector<Shape>& shapes) const {
  {
    const Lock lock(Guarded::kExecutables);
    const auto found = std::find_if(executables_.begin(), executables_.end(),
                                    [&](const auto& entry) { return entry.first == shapes; });
    if (found != executables_.end())
      return std::rotate(found, found + 1, executables_.end()), executables_.back().second;
  }
  std::vector<Port> ports;
  for (const Shape& shape : shapes) ports.push_back({shape});
  const auto executable = std::make_shared<const Executable>(
      network_.graph, ports, std::vector<Port>(network_.graph.outputs.size()), machine_, budget_);
  const Lock lock(Guarded::kExecutables);
  if (executables_.size() == kExecutablesKept) executables_.erase(executables_.begin());
  return executables_.emplace_back(shapes, executable).second;
}

std::vector<Shape> Session::output_shapes(const std::vector<Batch>& inputs) const {
  const auto executable = executable_for(inputs);
  std::vector<Shape> shapes;
  for (const Port& port : executable->outputs) {
    Shape& shape = shapes.emplace_back(port.shape);
    shape.insert(shape.begin(), inputs[0].shape[0]);
  }
  return shapes;
}

void Session::run(const std::vector<Batch>& inputs, const std::vector<Batch>& outputs) const {
  const auto executable = executable_for(inputs);
  const Size images = inputs[0].shape[0];
  const auto fits = [&](const Batch& x, const Port& port) {
    return !x.is_pictures && !x.shape.empty() && x.shape[0] == images &&
           std::equal(x.shape.begin() + 1, x.shape.end(), port.shape.begin(), port.shape.end());
  };
  require_argument(
      std::equal(outputs.begin(), outputs.end(), executable->outputs.begin(), executable->outputs.end(), fits),
      "The outputs must have the types and shapes that tabconv_output_shapes gives.");
  std::vector<const Batch*> all;
  Size at_once = images;
  for (const auto* batches : {&inputs, &outputs})
    for (const Batch& x : *batches) {
      require_argument(x.data || !images, "An array has no data.");
      if (x.is_pictures) at_once = smaller(at_once, blocks_of(kFloatsAtOnce, product(x.shape, 1)));
      all.push_back(&x);
    }
  for (const Batch& x : inputs)
    require_argument(x.is_pictures || is_finite(static_cast<const float*>(x.data), images * product(x.shape, 1)),
                     "An input holds NaN or an infinity, so its answer would mean nothing.");

  std::vector<std::vector<float>> normalised(inputs.size());
  for (Size first = 0; first < images; first += at_once) {
    const Size count = smaller(at_once, images - first);
    std::vector<Span<uint8_t>> spans;
    for (const Batch* x : all) {
      const Size values = product(x->shape, 1);
      float* floats = x->is_pictures ? nullptr : static_cast<float*>(x->data) + first * values;
      if (x->is_pictures) {
        normalised[spans.size()].resize(count * values), floats = normalised[spans.size()].data();
        for (Size i = 0; i < count; ++i)
          preprocessing_.normalise(static_cast<const uint8_t*>(x->data) + (first + i) * values,
                                   values / x->shape.back(), floats + i * values);
      }
      spans.push_back({reinterpret_cast<uint8_t*>(floats), 4 * count * values});
    }
    executable->program->run(spans, count, machine_.threads);
  }
}

void Session::scale_and_crop(const uint8_t* picture, Size height, Size width, uint8_t* fitted) const {
  require_argument(preprocessing_.side,
                   "The file does not say how to scale and crop pictures. Save it with size and resize.");
  require_argument(height > 0 && width > 0 && height <= INT32_MAX / width,
                   "A picture must have from 1 to 2,147,483,647 pixels.");
  require_argument(picture && fitted, "An array has no data.");
  preprocessing_.scale_and_crop(picture, height, width, fitted);
}

}  // namespace tabconv
