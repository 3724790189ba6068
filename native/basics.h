// The few things that everything uses. Arrays are dense and row-major.
#pragma once

#include <cstdint>

namespace tabconv {

using Code = int16_t;
using Size = int64_t;

constexpr int kCacheLine = 64;
constexpr int kPanel = 16;        // scores or outputs that lie side by side in packed weights
constexpr int kOutputBlock = 64;  // outputs that are finished together
constexpr int kTile = 128;        // the most rows or positions in one call of an ordinary kernel
constexpr int kMaxBits = 15;
constexpr Size kMaxK = 1 << kMaxBits;

struct Range {
  Size begin, end;
};

template <typename T>
struct Span {
  T* data = nullptr;
  Size size = 0;
};

static constexpr Size blocks_of(Size count, Size block) { return (count + block - 1) / block; }
static constexpr Size rounded_up(Size count, Size block) { return blocks_of(count, block) * block; }
static constexpr Size smaller(Size a, Size b) { return a < b ? a : b; }

// Throws std::invalid_argument.
void require(bool condition, const char* message);

}  // namespace tabconv
