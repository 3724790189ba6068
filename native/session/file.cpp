#include "session/file.h"

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <functional>

#include "runtime/system.h"

namespace tabconv {
namespace {

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ && sizeof(Header) == 24,
              "numbers are copied as they lie in memory");

constexpr char kMagic[] = "\x89TABCONV";
constexpr uint32_t kVersion = 2;
constexpr Size kMaxNodes = 1 << 14, kMaxPorts = 1 << 10, kMaxText = 1 << 12;
constexpr Size kItemBytes = 128;  // what an item of a list may take in memory besides its content

class Writer {
 public:
  explicit Writer(const Network& network) : bytes(sizeof(Header)) {
    for (const Node& node : network.graph.nodes) collect(node.attributes);
    collect(network.preprocessing);
    list(arrays_, [&](const Array* array) {
      number(Size(array->type)), numbers(array->shape), append(array->data.get(), array->bytes());
    });
    list(network.example, [&](const Shape& shape) { numbers(shape); });
    number(network.any_size);
    list(network.graph.nodes, [&](const Node& node) {
      text(node.operation), text(node.name), numbers(node.inputs), attributes(node.attributes);
    });
    numbers(network.graph.outputs);
    for (const auto* texts : {&network.output_names, &network.classes})
      list(*texts, [&](const std::string& x) { text(x); });
    attributes(network.preprocessing);
  }

  std::vector<uint8_t> bytes;

 private:
  void collect(const Attributes& all) {
    for (const auto& [name, array] : all)
      if (places_.emplace(array.get(), arrays_.size()).second) arrays_.push_back(array.get());
  }

  void append(const void* data, Size size) {
    bytes.insert(bytes.end(), static_cast<const uint8_t*>(data), static_cast<const uint8_t*>(data) + size);
  }

  void number(Size value) {
    require(value >= 0 && value <= INT32_MAX, "a number is too large for the file");
    append(&value, 4);
  }

  template <typename Items, typename Write>
  void list(const Items& items, Write write) {
    number(items.size()), std::for_each(items.begin(), items.end(), write);
  }

  template <typename Numbers>
  void numbers(const Numbers& values) {
    list(values, [&](Size value) { number(value); });
  }

  void text(const std::string& value) { number(value.size()), append(value.data(), value.size()); }

  void attributes(const Attributes& all) {
    list(all, [&](const Attributes::value_type& item) { text(item.first), number(places_[item.second.get()]); });
  }

  std::vector<const Array*> arrays_;
  std::map<const Array*, Size> places_;
};

// Fills `to` with the source's next bytes. There are that many.
using Source = std::function<void(void* to, Size bytes)>;

// Believes no count: each is held against the bytes that are left, and against the budget, before anything is made.
class Reader {
 public:
  Reader(const Source& source, Size bytes, Budget& budget) : source_(source), left_(bytes), budget_(budget) {}

  Network network() {
    Network network;
    each(INT32_MAX, [&] { arrays_.push_back(array()); });
    each(kMaxPorts, [&] { network.example.push_back(numbers<Size>(kMaxRank)); });
    network.graph.inputs = int(network.example.size()), network.any_size = number(1);
    each(kMaxNodes, [&] { network.graph.nodes.push_back({text(), text(), numbers<int>(kMaxPorts), attributes()}); });
    network.graph.outputs = numbers<int>(kMaxPorts);
    for (auto* texts : {&network.output_names, &network.classes}) each(INT32_MAX, [&] { texts->push_back(text()); });
    network.preprocessing = attributes();
    require(!left_, "it has bytes after its end");
    return network;
  }

 private:
  void take(void* to, Size bytes) {
    require(bytes <= left_, "it ends too soon");
    if (bytes) source_(to, bytes), left_ -= bytes;
  }

  Size number(Size most = INT32_MAX) {
    uint32_t value;
    take(&value, 4);
    require(Size{value} <= most, "a count or an index is out of range");
    return value;
  }

  template <typename Read>
  void each(Size most, Read read) {
    Size count = number(smaller(most, left_ / 4));
    for (budget_.spend(1. * count * kItemBytes); count; --count) read();
  }

  template <typename T>
  std::vector<T> numbers(Size most) {
    std::vector<T> values;
    each(most, [&] { values.push_back(T(number())); });
    return values;
  }

  std::string text() {
    std::string value(number(kMaxText), 0);
    budget_.spend(value.size()), take(value.data(), value.size());
    return value;
  }

  std::shared_ptr<const Array> array() {
    const auto type = static_cast<Type>(number(Size(Type::kCount) - 1));
    const Shape shape = numbers<Size>(kMaxRank);
    Size bytes = bytes_of(type);
    for (const Size side : shape)
      require(!side || bytes <= left_ / side, "an array is larger than the file"), bytes *= side;
    budget_.spend(bytes + kItemBytes);
    const std::shared_ptr<uint8_t[]> data(new uint8_t[bytes]);
    take(data.get(), bytes);
    return std::make_shared<Array>(type, shape, std::shared_ptr<const void>(data, data.get()));
  }

  Attributes attributes() {
    Attributes all;
    each(kMaxPorts, [&] {
      const std::string name = text();
      require(all.emplace(name, arrays_[number(Size(arrays_.size()) - 1)]).second, "an attribute is given twice");
    });
    return all;
  }

  const Source& source_;
  Size left_;
  Budget& budget_;
  std::vector<std::shared_ptr<const Array>> arrays_;
};

template <typename T>
std::shared_ptr<const Array> scalar(T value) {
  return std::make_shared<Array>(kTypeOf<T>, Shape{}, std::make_shared<T>(value));
}

// All that only earlier versions need. In version 1 levels had 7 bits, and zeros were skipped wherever they could be.
Network migrated(Network network, uint32_t version) {
  for (Node& node : network.graph.nodes)
    if (version < 2 && node.operation == "int8")
      node.attributes.insert({{"input_bits", scalar(7)}, {"density", scalar(0.f)}});
  return network;
}

void check_header(const Header& header, Size bytes, const std::string& name) {
  if (!bytes || std::memcmp(header.magic, kMagic, smaller(bytes, sizeof header.magic)))
    throw Error(
        Fault::kDamaged,
        name + " is no .tabconv file. Write one with compile(tables, example).save(path), or with tabconv export.");
  if (bytes >= Size(sizeof header) && header.version > kVersion)
    throw Error(Fault::kTooNew, name + " has format version " + std::to_string(header.version) +
                                    ", and this runtime reads up to " + std::to_string(kVersion) +
                                    ". Upgrade TabConv.");
  if (bytes < Size(sizeof header) || header.bytes > uint64_t(bytes))
    throw Error(Fault::kDamaged,
                name + " is truncated: it ends after " + std::to_string(bytes) + " bytes. Copy it again.");
  require(header.version > 0 && header.bytes == uint64_t(bytes), "its header does not fit it");
}

// Reads twice, so that damage is called that, whatever the damaged bytes would have claimed.
Network read_twice(const Source& source, const std::function<void()>& rewind, Size bytes, const std::string& name,
                   Budget& budget) {
  Header header = {};
  source(&header, smaller(bytes, sizeof header));
  check_header(header, bytes, name);
  budget.require_room(bytes);
  std::vector<uint8_t> piece(smaller(bytes, 1 << 16));
  uint32_t checksum = 0;
  for (Size left = bytes - sizeof header, size; left; left -= size) {
    source(piece.data(), size = smaller(left, piece.size()));
    checksum = crc32({piece.data(), size}, checksum);
  }
  require(checksum == header.checksum, "its checksum is wrong");
  rewind(), source(&header, sizeof header);
  return migrated(Reader(source, bytes - sizeof header, budget).network(), header.version);
}

// What a byte adds to the checksum when so many more follow it, for eight bytes at a time.
struct Remainders {
  uint32_t of[8][256] = {};

  constexpr Remainders() {
    for (uint32_t byte = 0; byte < 256; ++byte)
      for (uint32_t later = 0, x = byte; later < 8; of[later++][byte] = x)
        for (int bit = 0; bit < 8; ++bit) x = x >> 1 ^ (x & 1 ? 0xedb88320 : 0);
  }
};

constexpr Remainders kRemainders;

}  // namespace

uint32_t crc32(Span<const uint8_t> bytes, uint32_t so_far) {
  uint32_t crc = ~so_far;
  Size i = 0;
  for (uint64_t eight; i + 8 <= bytes.size; i += 8) {
    std::memcpy(&eight, bytes.data + i, 8), eight ^= crc, crc = 0;
    for (int byte = 0; byte < 8; ++byte) crc ^= kRemainders.of[7 - byte][eight >> 8 * byte & 255];
  }
  for (; i < bytes.size; ++i) crc = crc >> 8 ^ kRemainders.of[0][(crc ^ bytes.data[i]) & 255];
  return ~crc;
}

std::vector<uint8_t> file_of(const Network& network) {
  std::vector<uint8_t> bytes = std::move(Writer(network).bytes);
  Header header{
      {}, kVersion, crc32({bytes.data() + sizeof(Header), Size(bytes.size() - sizeof(Header))}), bytes.size()};
  std::memcpy(header.magic, kMagic, sizeof header.magic), std::memcpy(bytes.data(), &header, sizeof header);
  return bytes;
}

Network read_file(const char* path, Budget& budget) {
  const auto failure = [=](const std::string& cause) {
    return Error(Fault::kUnreadable, "Cannot read " + std::string(path) + " (" + cause + "). Check the path.");
  };
  Size bytes = 0;
  const std::unique_ptr<std::FILE, void (*)(std::FILE*)> file(open_file(path, bytes),
                                                              [](std::FILE* x) { std::fclose(x); });
  if (!file) throw failure(std::strerror(errno));
  const auto source = [&](void* to, Size size) {
    if (Size(std::fread(to, 1, size, file.get())) != size)
      throw failure(std::ferror(file.get()) ? std::strerror(errno) : "it is being changed");
  };
  return read_twice(source, [&] { std::rewind(file.get()); }, bytes, path, budget);
}

Network read_file(Span<const uint8_t> bytes, Budget& budget) {
  Size next = 0;
  const auto source = [&](void* to, Size size) {
    std::copy_n(bytes.data + next, size, static_cast<uint8_t*>(to)), next += size;
  };
  return read_twice(source, [&] { next = 0; }, bytes.size, "The file", budget);
}

}  // namespace tabconv
