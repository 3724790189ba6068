#include "session/session.h"

#include <algorithm>
#include <cmath>

#include "isa/dispatch.h"
#include "runtime/system.h"

namespace tabconv {
namespace {

constexpr double kDefaultMemoryLimit = 2e9;
constexpr Size kMaxThreads = 1024;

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
Session::Session(File file, const std::string& name, const Options& options) : machine_(machine_for(options)) {
  const double limit = options.memory_limit ? options.memory_limit : kDefaultMemoryLimit;
  try {
    Budget budget(limit);
    network_ = read_file(file, budget);
    const std::size_t outputs = network_.graph.outputs.size(), names = network_.output_names.size();
    require(network_.graph.inputs && outputs && (!names || names == outputs), "its inputs or outputs are missing");
    preprocessing_ = Preprocessing(network_.preprocessing);
    memory_.emplace(network_.graph, machine_, budget, limit).build(network_.example);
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

std::vector<Shape> Session::images_of(const std::vector<Batch>& inputs) const {
  if (inputs.size() != network_.example.size())
    throw Error(Fault::kArgument, "The number of inputs must be " + std::to_string(network_.example.size()) + ", not " +
                                      std::to_string(inputs.size()) + ".");
  std::vector<Shape> shapes;
  for (const Batch& input : inputs) {
    shapes.push_back(image_of(input, network_.example[shapes.size()]));
    require_argument(input.shape[0] == inputs[0].shape[0], "The inputs must have the same number of images.");
    require_argument(input.shape[0] >= 0 && input.shape[0] < 1 << 29, "The number of images is impossible.");
  }
  return shapes;
}

void Session::refuse(const Batch& input, const std::invalid_argument& error) const {
  throw Error(Fault::kArgument, "The network cannot take the shape [" + text_of(input.shape) + "]: " + error.what() +
                                    ". It was saved with images of size (" + text_of(network_.example[0], 1) + ").");
}

std::vector<Shape> Session::output_shapes(const std::vector<Batch>& inputs) const try {
  std::vector<Shape> shapes = memory_->plan_for(images_of(inputs))->need.output_shapes;
  for (Shape& shape : shapes) shape.insert(shape.begin(), inputs[0].shape[0]);
  return shapes;
} catch (const std::invalid_argument& error) {
  refuse(inputs[0], error);
}

void Session::run(const std::vector<Batch>& inputs, const std::vector<Batch>& outputs, const Interrupt& interrupt) const
    try {
  const auto plan = memory_->plan_for(images_of(inputs));
  const std::vector<Shape>& shapes = plan->need.output_shapes;
  const Size images = inputs[0].shape[0];
  const auto fits = [&](const Batch& x, const Shape& shape) {
    return !x.is_pictures && !x.shape.empty() && x.shape[0] == images &&
           std::equal(x.shape.begin() + 1, x.shape.end(), shape.begin(), shape.end());
  };
  require_argument(std::equal(outputs.begin(), outputs.end(), shapes.begin(), shapes.end(), fits),
                   "The outputs must have the types and shapes that tabconv_output_shapes gives.");
  std::vector<Batch> all = inputs;
  all.insert(all.end(), outputs.begin(), outputs.end());
  for (const Batch& x : all) require_argument(x.data || !images, "An array has no data.");
  for (const Batch& x : inputs)
    require_argument(x.is_pictures || is_finite(static_cast<const float*>(x.data), images * product(x.shape, 1)),
                     "An input holds NaN or an infinity, so its answer would mean nothing.");

  const bool normalises = std::any_of(inputs.begin(), inputs.end(), [](const Batch& x) { return x.is_pictures; });
  const SessionMemory::Claim claim(*memory_, plan, images, normalises, interrupt);
  for (Size first = 0; first < images; first += claim.pass) {
    if (first && interrupt) interrupt();
    const Size count = smaller(claim.pass, images - first);
    std::vector<Span<uint8_t>> spans;
    float* normalised = claim.normalised();
    for (const Batch& x : all) {
      const Size values = product(x.shape, 1);
      float* floats = x.is_pictures ? normalised : static_cast<float*>(x.data) + first * values;
      for (Size i = 0; x.is_pictures && i < count; ++i, normalised += values)
        preprocessing_.normalise(static_cast<const uint8_t*>(x.data) + (first + i) * values, values / x.shape.back(),
                                 normalised);
      spans.push_back({reinterpret_cast<uint8_t*>(floats), 4 * count * values});
    }
    claim.program().run(spans, count, machine_.threads, claim.workspace());
  }
} catch (const std::invalid_argument& error) {
  refuse(inputs[0], error);
}

void Session::scale_and_crop(const uint8_t* picture, Size height, Size width, uint8_t* fitted) const {
  require_argument(preprocessing_.size[0],
                   "The file does not say how to scale and crop pictures. Save it with size and resize.");
  require_argument(height > 0 && width > 0 && height <= INT32_MAX / width,
                   "A picture must have from 1 to 2,147,483,647 pixels.");
  require_argument(picture && fitted, "An array has no data.");
  preprocessing_.scale_and_crop(picture, height, width, fitted);
}

}  // namespace tabconv
