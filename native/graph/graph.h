// A network as operations and weights, for any image size and any processor. docs/format.md lists the operations.
#pragma once

#include <initializer_list>
#include <map>
#include <memory>
#include <string>
#include <type_traits>
#include <vector>

#include "basics.h"

namespace tabconv {

using Shape = std::vector<Size>;  // of one image: channels, then the spatial size
constexpr Size kMaxRank = 7;
constexpr Size kAny = -1;

// Of the sizes from `first` on. Throws unless each is positive and the product fits in 31 bits.
Size product(const Shape& shape, std::size_t first = 0);
std::string text_of(const Shape& shape, std::size_t first = 0);

template <typename T>
Span<const T> span_of(const std::vector<T>& values) {
  return {values.data(), Size(values.size())};
}

enum class Type { kInt8, kUint8, kInt32, kFloat32, kFloat64, kCount };

constexpr Size bytes_of(Type type) { return type == Type::kFloat64 ? 8 : type >= Type::kInt32 ? 4 : 1; }

template <typename T>
constexpr Type kTypeOf = std::is_same_v<T, int8_t>    ? Type::kInt8
                         : std::is_same_v<T, uint8_t> ? Type::kUint8
                         : std::is_same_v<T, int32_t> ? Type::kInt32
                         : std::is_same_v<T, float>   ? Type::kFloat32
                         : std::is_same_v<T, double>  ? Type::kFloat64
                                                      : Type::kCount;

struct Packed;
using Key = std::pair<std::string, std::vector<Size>>;  // a layout's name, and the numbers that it depends on

struct Array {
  Array(Type type, Shape shape, std::shared_ptr<const void> data);
  Size bytes() const { return size * bytes_of(type); }

  const Type type;
  const Shape shape;
  const Size size, serial;  // the serial is never the same twice
  const std::shared_ptr<const void> data;
  mutable std::map<Key, std::shared_ptr<const Packed>> packed;  // see Packer
};

// An array whose type and shape have been checked.
template <typename T>
struct View : Span<const T> {
  const Array* array = nullptr;

  explicit operator bool() const { return array; }
  T operator[](Size index) const { return this->data[index]; }
  Size side(int axis) const { return array->shape[axis]; }
};

// Weights and settings alike.
struct Attributes : std::map<std::string, std::shared_ptr<const Array>> {
  template <typename T>
  View<T> get(const char* name, std::initializer_list<Size> shape) const {
    const Array& array = checked(name, kTypeOf<T>, shape);
    return {{static_cast<const T*>(array.data.get()), array.size}, &array};
  }

  template <typename T>
  View<T> optional(const char* name, std::initializer_list<Size> shape) const {
    return count(name) ? get<T>(name, shape) : View<T>{};
  }

  Size integer(const char* name, Size least, Size most) const;
  bool flag(const char* name) const { return integer(name, 0, 1); }
  float real(const char* name) const { return get<float>(name, {})[0]; }

  template <typename Enum>
  Enum choice(const char* name, Enum last) const {
    return static_cast<Enum>(integer(name, 0, Size(last)));
  }

 private:
  const Array& checked(const char* name, Type type, std::initializer_list<Size> shape) const;
};

struct Node {
  std::string operation, name;  // the name is that of the network's layer
  std::vector<int> inputs;
  Attributes attributes;
};

// Values are numbered: first the inputs, then the result of each node.
struct Graph {
  int inputs = 0;
  std::vector<Node> nodes;
  std::vector<int> outputs;
};

// The same computation, whatever the layers are called.
bool operator==(const Graph& a, const Graph& b);

}  // namespace tabconv
