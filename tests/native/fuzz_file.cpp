// For libFuzzer: opens a file through the C API, and runs whatever opens. Any answer is fine but an internal error.
#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <random>
#include <thread>

#include "session/file.h"
#include "tabconv.h"

extern "C" size_t LLVMFuzzerMutate(uint8_t* data, size_t size, size_t most);

namespace fuzz {

using namespace tabconv;
using std::vector;

constexpr Size kMemoryLimit = 4 << 20;

bool succeeded(tabconv_status status) {
  if (status == TABCONV_INTERNAL) std::puts(tabconv_error_message()), std::abort();
  return status == TABCONV_OK;
}

// Of the exact size, so that the sanitizer sees any overrun.
void give_memory(vector<tabconv_array>& arrays, vector<vector<uint8_t>>& memory) {
  for (tabconv_array& x : arrays) {
    const Size values = product({x.shape, x.shape + x.rank});
    vector<uint8_t>& bytes = memory.emplace_back(x.type == TABCONV_UINT8 ? values : 4 * values);
    for (size_t i = 0; i < bytes.size(); ++i) bytes[i] = i % 4 < 3 ? i * 37 : i % 12 == 3 ? 0xbf : 0x3f;  // about ±1
    x.data = bytes.data();
  }
}

void run(const tabconv_session* session, vector<tabconv_array> inputs) {
  vector<tabconv_array> outputs(tabconv_describe(session)->outputs);
  if (!succeeded(tabconv_output_shapes(session, inputs.data(), outputs.data()))) return;
  vector<vector<uint8_t>> memory;
  give_memory(inputs, memory), give_memory(outputs, memory);
  if (!succeeded(tabconv_run(session, inputs.data(), outputs.data()))) std::abort();
}

void use(const vector<uint8_t>& file) {
  const tabconv_options options{1, kMemoryLimit, file.size() % 3 ? nullptr : "generic"};
  tabconv_session* session;
  if (!succeeded(tabconv_open_memory(file.data(), file.size(), &options, &session))) return;
  const tabconv_info& info = *tabconv_describe(session);
  vector<tabconv_array> inputs(info.inputs);
  tabconv_example(session, inputs.data());
  run(session, inputs);
  for (tabconv_array& x : inputs) {
    x.shape[0] = 2;
    for (int axis = 2; info.any_size && axis < x.rank; ++axis) x.shape[axis] = 1 + file.size() * axis % 11;
  }
  if (tabconv_array& x = inputs[0]; info.colours)
    x.type = TABCONV_UINT8, std::rotate(x.shape + 1, x.shape + 2, x.shape + x.rank);
  run(session, inputs);
  if (info.height && info.height * info.width < 40000) {
    const Size height = 1 + file.size() % 23, width = 1 + file.size() % 17;
    vector<uint8_t> picture(height * width * info.colours, 200), fitted(info.height * info.width * info.colours);
    succeeded(tabconv_scale_and_crop(session, picture.data(), height, width, fitted.data()));
  }
  tabconv_close(session);
}

// Changes to single bytes seldom keep a file's counts and arrays in step. These do.
class Mutator {
 public:
  explicit Mutator(unsigned seed) : random_(seed) {}

  void change(Network& network) {
    vector<Node>& nodes = network.graph.nodes;
    const Size place = below(nodes.size()), values = network.graph.inputs + nodes.size();
    Node& node = nodes[place];
    switch (below(10)) {
      case 0: return change_one(any_of(network.example));
      case 1: return network.graph.outputs.assign(1 + below(2), below(values));
      case 2: return node.inputs.resize(1 + below(2)), void(any_of(node.inputs) = below(values - nodes.size() + place));
      case 3: return nodes.resize(place + 1), network.graph.outputs.assign(1, network.graph.inputs + place);
      case 4: return network.graph.outputs.assign(1, values), nodes.push_back(Node(node));
      case 5: return change_one(network.preprocessing);
      default: return change_one(node.attributes);
    }
  }

  Size below(Size limit) { return random_() % limit; }

 private:
  template <typename Items>
  auto any_of(Items& items) -> decltype(*items.begin()) {
    return *std::next(items.begin(), below(items.size()));
  }

  Size near(Size value) {
    const Size choices[] = {value + 1, value - 1, value * 2, below(9), below(300), Size{1} << below(31),
                            -below(9), INT32_MAX, INT32_MIN};
    return choices[below(std::size(choices))];
  }

  void change_one(Shape& shape) {
    if (shape.empty()) return;
    Size& side = any_of(shape);
    side = std::clamp<Size>(near(side), 0, INT32_MAX);
  }

  void change_one(Attributes& attributes) {
    if (attributes.empty()) return;
    auto& array = any_of(attributes).second;
    Shape shape = array->shape;
    if (array->type != Type::kInt32 || !below(4)) change_one(shape);
    double size = bytes_of(array->type);
    for (const Size side : shape) size *= side;
    if (!size || size > 1 << 14 || !array->size) return;
    const auto bytes = std::make_shared<vector<uint8_t>>(size_t(size));
    for (Size i = 0; i < size; ++i) (*bytes)[i] = static_cast<const uint8_t*>(array->data.get())[i % array->bytes()];
    if (array->type == Type::kInt32) {
      int32_t& number = reinterpret_cast<int32_t*>(bytes->data())[below(bytes->size() / 4)];
      number = int32_t(near(number));
    }
    array = std::make_shared<Array>(array->type, shape, std::shared_ptr<const void>(bytes, bytes->data()));
  }

  std::minstd_rand random_;
};

// Or the checksum would stop nearly every input at the door.
void seal(uint8_t* data, size_t size) {
  if (size < sizeof(Header)) return;
  Header header;
  std::memcpy(&header, data, sizeof header);
  header.bytes = size, header.checksum = crc32({data + sizeof header, Size(size - sizeof header)});
  std::memcpy(data, &header, sizeof header);
}

// Empty if the file has no structure to change.
vector<uint8_t> restructured(Span<const uint8_t> file, Mutator& mutator) try {
  Budget budget(kMemoryLimit);
  Network network = read_file(file, budget);
  if (network.example.empty() || network.graph.nodes.empty()) return {};
  for (Size changes = 1 + mutator.below(2); changes; --changes) mutator.change(network);
  return file_of(network);
} catch (const std::exception&) {
  return {};
}

}  // namespace fuzz

extern "C" size_t LLVMFuzzerCustomMutator(uint8_t* data, size_t size, size_t most, unsigned seed) {
  fuzz::Mutator mutator(seed);
  if (mutator.below(3)) {
    const std::vector<uint8_t> file = fuzz::restructured({data, tabconv::Size(size)}, mutator);
    if (!file.empty() && file.size() <= most) return std::copy(file.begin(), file.end(), data) - data;
  }
  size = LLVMFuzzerMutate(data, size, most);
  if (mutator.below(50)) fuzz::seal(data, size);
  return size;
}

// On a new thread, whose scratch memory is then no larger than this file needs.
extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  std::thread(fuzz::use, std::vector<uint8_t>(data, data + size)).join();
  return 0;
}
