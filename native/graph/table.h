// An int8 table [taps, s, k, outputs], given as its entries or as their factors.
#pragma once

#include <cstring>

#include "graph/packer.h"

namespace tabconv {

struct Table {
  Table(const Attributes& attributes, Size taps, Size s, Size k)
      : taps(taps), s(s), k(k), entries(attributes.optional<int8_t>("table", {taps, s, k, kAny})) {
    if (!entries) {
      prototypes = attributes.get<int8_t>("prototypes", {s, k, kAny});
      require(prototypes.side(2) <= kMaxNarrowV, "its prototypes are too long");
      weights = attributes.get<int8_t>("weights", {taps, s, prototypes.side(2), kAny});
      multipliers = attributes.get<float>("multipliers", {weights.side(3)});
    }
    outputs = (entries ? entries : weights).side(3);
    require(taps * s <= INT32_MAX / 512, "the sum would overflow 32 bits");
  }

  // Without its `fill`.
  Packing packing(const char* layout, std::vector<Size> numbers, const std::vector<Size>& used_taps,
                  double bytes) const {
    if (!entries) numbers.insert(numbers.end(), {prototypes.array->serial, multipliers.array->serial});
    return {(entries ? entries : weights).array, key_of(layout, numbers, used_taps), bytes, {}};
  }

  // Rows are [taps, outputs padded to whole blocks]. Several threads may call `use` at once.
  using UseRows = std::function<void(Size subspace, Size code, const int8_t* rows)>;
  void each_prototype(const Machine& machine, const UseRows& use) const {
    const Size padded = rounded_up(outputs, kOutputBlock);
    const Factors factors{prototypes.data, weights.data, multipliers.data, taps, s, k, entries ? 0 : prototypes.side(2),
                          outputs};
    in_parallel(s, 1. * taps * s * k * padded, machine, [&](Size subspace) {
      std::vector<int8_t> rows(taps * padded);
      for (Size code = 0; code < k; ++code) {
        if (!entries) machine.kernels.tabulate(factors, subspace, code, rows.data());
        for (Size tap = 0; entries && tap < taps; ++tap)
          std::memcpy(&rows[tap * padded], entries.data + ((tap * s + subspace) * k + code) * outputs, outputs);
        use(subspace, code, rows.data());
      }
    });
  }

  Size taps, s, k, outputs;
  View<int8_t> entries, prototypes, weights;
  View<float> multipliers;
};

// A block's outputs, cut into so many equal parts that take turns.
template <int kParts>
void interleave(const int8_t* __restrict from, uint8_t* __restrict to, uint8_t added) {
#pragma GCC unroll 1  // or it is not vectorised
  for (int i = 0; i < kOutputBlock / kParts; ++i)
    for (int part = 0; part < kParts; ++part) to[i * kParts + part] = from[part * kOutputBlock / kParts + i] + added;
}

}  // namespace tabconv
