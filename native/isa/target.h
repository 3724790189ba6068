// The processors that costs are known for. A conversion plans for one that it names, and the engine for the one that
// its kernels were built for. graph/costs.h turns them into cycles.
#pragma once

#include "basics.h"

namespace tabconv {

struct Target {
  const char* name;
  int vector_bytes, registers;
  bool dot_product;     // one instruction adds four products of bytes to each 32-bit lane
  int levels_less = 0;  // what that takes from each level, where both sides are signed
  // Of one core, in the smallest common model. What fits there fits the others.
  Size l1_bytes = 32 << 10, l2_bytes = 512 << 10;
  Size slice_bytes = 1 << 20;  // of a table at a time. Where the last cache is quick, more than L2 holds does best
  // Cycles to fetch a cache line from L2 and from the last cache; and from memory when it is asked for far ahead, as a
  // stream, and at random.
  double near_line = 1.5, cached_line = 6, prefetched_line = 12, streamed_line = 22, missed_line = 50;
  bool byte_product = true;            // bytes can be multiplied as they are, at least if the levels have only 7 bits
  bool seven_bit_dot_product = false;  // such levels have a dot product
  bool amx = false;

  constexpr Target with(bool Target::* feature, bool present = true) const {
    Target changed = *this;
    return changed.*feature = present, changed;
  }

  constexpr Target named(const char* other) const {
    Target changed = *this;
    return changed.name = other, changed;
  }

  constexpr int levels_at_once() const { return dot_product ? 4 : 8; }  // in a dense product

  // So many levels are skipped if all are zero. Fours are zero less often than pairs, and wide vectors wait for their
  // weights, so on x86 pairs are quicker even beside VNNI. Arm takes four instructions for pairs and one for fours.
  constexpr int levels_in_a_word() const { return dot_product && !has_word_product() ? 4 : 2; }

  // One instruction adds two products of 16-bit numbers to each 32-bit lane. Arm takes three.
  constexpr bool has_word_product() const { return vector_bytes > 16 || registers == 16; }

  // Of the processor at hand: the first ones with VNNI lack VBMI.
  bool has_wide_shuffle() const;
};

// Whether this process may use it.
bool has_amx();

inline constexpr Target kGenericTarget = Target{"generic", 16, 16, false}.with(&Target::byte_product, false);
// WebAssembly cannot ask for memory ahead of time.
inline constexpr Target kWasmTarget{"wasm", 16, 16, false, 0, 32 << 10, 512 << 10, 1 << 20, 12, 12, 30, 22, 50, false};
inline constexpr Target kWasmRelaxedTarget =
    kWasmTarget.with(&Target::byte_product).with(&Target::seven_bit_dot_product).named("wasm_relaxed");
inline constexpr Target kNeonTarget{"neon", 16, 32, false};
inline constexpr Target kNeonDotTarget{"neon_dot", 16, 32, true, 128};
inline constexpr Target kAvx2Target{"avx2", 32, 16, false};
inline constexpr Target kAvxVnniTarget{"avx_vnni", 32, 16, true};
inline constexpr Target kAvx512Target{"avx512", 64, 32, false, 0, 32 << 10, 1 << 20};
inline constexpr Target kAvx512VnniTarget{"avx512_vnni", 64, 32, true, 0, 32 << 10, 1 << 20, 2 << 20};
// It has the same kernels, and makes other choices among them.
inline constexpr Target kAmxTarget = kAvx512VnniTarget.with(&Target::amx).named("amx");

inline constexpr const Target* kTargets[] = {&kAvx2Target,        &kAvxVnniTarget, &kAvx512Target,  &kAvx512VnniTarget,
                                             &kAmxTarget,         &kNeonTarget,    &kNeonDotTarget, &kWasmTarget,
                                             &kWasmRelaxedTarget, &kGenericTarget};

}  // namespace tabconv
