#include "graph/graph.h"

#include <algorithm>
#include <atomic>
#include <cstring>
#include <stdexcept>

namespace tabconv {
namespace {

std::atomic<Size> array_serials;

Size elements_of(const Shape& shape) {
  Size count = 1;
  for (Size side : shape) count *= side;
  return count;
}

bool same_attribute(const Attributes::value_type& first, const Attributes::value_type& second) {
  const Array &a = *first.second, &b = *second.second;
  return first.first == second.first && a.type == b.type && a.shape == b.shape &&
         (a.data == b.data || !a.size || !std::memcmp(a.data.get(), b.data.get(), a.bytes()));
}

bool same_node(const Node& a, const Node& b) {
  return a.operation == b.operation && a.inputs == b.inputs &&
         std::equal(a.attributes.begin(), a.attributes.end(), b.attributes.begin(), b.attributes.end(), same_attribute);
}

}  // namespace

Size product(const Shape& shape, std::size_t first) {
  Size count = 1;
  for (std::size_t axis = first; axis < shape.size(); ++axis) {
    require(shape[axis] > 0, "nothing is left of the image");
    require(shape[axis] <= INT32_MAX / count, "an image has too many values");
    count *= shape[axis];
  }
  return count;
}

std::string text_of(const Shape& shape, std::size_t first) {
  std::string text;
  for (std::size_t axis = first; axis < shape.size(); ++axis)
    text += (axis > first ? ", " : "") + std::to_string(shape[axis]);
  return text;
}

Array::Array(Type type, Shape shape, std::shared_ptr<const void> data)
    : type(type),
      shape(std::move(shape)),
      size(elements_of(this->shape)),
      serial(++array_serials),
      data(std::move(data)) {}

// A side of kAny is any but zero.
const Array& Attributes::checked(const char* name, Type type, std::initializer_list<Size> shape) const {
  const auto found = find(name);
  const auto fits = [](Size wanted, Size side) { return wanted == kAny ? side > 0 : side == wanted; };
  if (found == end() || found->second->type != type ||
      !std::equal(shape.begin(), shape.end(), found->second->shape.begin(), found->second->shape.end(), fits))
    throw std::invalid_argument(std::string("its '") + name + "' does not fit its input");
  return *found->second;
}

Size Attributes::integer(const char* name, Size least, Size most) const {
  const Size value = get<int32_t>(name, {})[0];
  if (value < least || value > most) throw std::invalid_argument(std::string("its '") + name + "' is out of range");
  return value;
}

bool operator==(const Graph& a, const Graph& b) {
  return a.inputs == b.inputs && a.outputs == b.outputs &&
         std::equal(a.nodes.begin(), a.nodes.end(), b.nodes.begin(), b.nodes.end(), same_node);
}

}  // namespace tabconv
