// Intel's AMX: eight registers, each a matrix of up to 16 rows of 64 bytes. Here 0 to 3 hold sums, 4 and 5 levels, and
// 6 and 7 weights.
#pragma once

#include "simd/bytes.h"

namespace tabconv {
namespace {

constexpr int kAmxRows = 16, kAmxRowBytes = 64;

// The same in plain loops, so that the tests run the kernel on any processor.
class PlainAmx {
 public:
  void use_rows(int rows) { rows_ = rows; }

  template <int kTo>
  void load(const void* from, Size stride) {
    for (int row = 0; row < (kTo < 6 ? rows_ : kAmxRows); ++row)
      std::memcpy(registers_[kTo][row], static_cast<const uint8_t*>(from) + row * stride, kAmxRowBytes);
  }

  template <int kFrom>
  void store(void* to, Size stride) {
    for (int row = 0; row < rows_; ++row)
      std::memcpy(static_cast<uint8_t*>(to) + row * stride, registers_[kFrom][row], kAmxRowBytes);
  }

  template <int kSums, int kLevels, int kWeights>
  __attribute__((noinline)) void multiply() {
    for (int row = 0; row < rows_; ++row)
      for (int i = 0; i < kAmxRows; ++i)
        for (int j = 0; j < kAmxRows; j += kFloats) {
          Ints sums = tabconv::load<Ints>(registers_[kSums][row] + j);
          add_four_wide_products(sums, (Bytes)(Ints{} + registers_[kLevels][row][i]),
                                 tabconv::load<Bytes>(registers_[kWeights][i] + j));
          tabconv::store(registers_[kSums][row] + j, sums);
        }
  }

 private:
  int rows_ = 0;
  int32_t registers_[8][kAmxRows][kAmxRowBytes / 4];
};

#if defined(TABCONV_HAS_AMX) && defined(TABCONV_AVX512_VNNI) && defined(TABCONV_ASSEMBLY)
#define TABCONV_AMX

// In assembly, since GCC's intrinsics do not tell it that they touch memory. Other libraries on the same thread set
// the registers' shapes too, so those last only as long as this object.
class Amx {
 public:
  ~Amx() { asm volatile("tilerelease"); }

  void use_rows(int rows) {
    if (rows == rows_) return;
    struct alignas(64) {
      uint8_t palette = 1, reserved[15] = {};
      uint16_t row_bytes[16] = {};
      uint8_t rows[16] = {};
    } shapes;
    for (int i = 0; i < 8; ++i) shapes.row_bytes[i] = kAmxRowBytes, shapes.rows[i] = i < 6 ? rows : kAmxRows;
    asm volatile("ldtilecfg %0" : : "m"(shapes));
    rows_ = rows;
  }

  template <int kTo>
  TABCONV_INLINE void load(const void* from, Size stride) {
    asm volatile("tileloadd (%0,%1,1), %%tmm%c2" : : "r"(from), "r"(stride), "i"(kTo) : "memory");
  }

  template <int kFrom>
  TABCONV_INLINE void store(void* to, Size stride) {
    asm volatile("tilestored %%tmm%c2, (%0,%1,1)" : : "r"(to), "r"(stride), "i"(kFrom) : "memory");
  }

  template <int kSums, int kLevels, int kWeights>
  TABCONV_INLINE void multiply() {
    asm volatile("tdpbusd %%tmm%c2, %%tmm%c1, %%tmm%c0" : : "i"(kSums), "i"(kLevels), "i"(kWeights));
  }

 private:
  int rows_ = 0;
};

#endif

template <typename Body>
TABCONV_INLINE inline void with_amx_registers(Body body) {
#ifdef TABCONV_AMX
  if (has_amx()) {
    Amx amx;
    return body(amx);
  }
#endif
  PlainAmx amx;
  body(amx);
}

}  // namespace
}  // namespace tabconv
