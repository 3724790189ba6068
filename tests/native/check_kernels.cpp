// Compares every vector width with serial loops, on arrays of the exact size so that a sanitizer sees any overrun.
// Built without instruction-set flags, the 64-byte kernels run here even on a processor without AVX-512.
#include <cmath>
#include <cstdio>
#include <random>

#include "dispatch.h"

using namespace tabconv;
using std::vector;

namespace {

std::mt19937 generator(0);

Size between(Size low, Size high) { return std::uniform_int_distribution<Size>(low, high)(generator); }

// Small whole numbers make every sum exact in any order, and ties common.
template <typename T>
vector<T> filled(Size count, Size low, Size high) {
  vector<T> values(count);
  for (T& value : values) value = static_cast<T>(between(low, high));
  return values;
}

bool nearest_is_right(const Kernels& kernels, bool narrow) {
  const Size rows = between(1, 140), s = between(1, 20), k = between(1, 40), v = between(1, narrow ? kMaxNarrowV : 24);
  const auto values = filled<float>(rows * s * v, -3, 3), prototypes = filled<float>(s * k * (1 + v), -3, 3);
  const Size blocks = blocks_of(narrow ? s : k, kScoreBlock);
  vector<float> packed(blocks * (narrow ? k : s) * (1 + v) * kScoreBlock);
  for (size_t i = 0; i < packed.size(); ++i) packed[i] = i / kScoreBlock % (1 + v) ? 0 : -INFINITY;
  for (Size i = 0; i < s * k * (1 + v); ++i) {
    const Size subspace = i / (1 + v) / k, code = i / (1 + v) % k;
    const Size group = narrow ? subspace / kScoreBlock * k + code : subspace * blocks + code / kScoreBlock;
    packed[(group * (1 + v) + i % (1 + v)) * kScoreBlock + (narrow ? subspace : code) % kScoreBlock] = prototypes[i];
  }
  vector<Code> codes(rows * s);
  const Nearest job{{values.data(), codes.data(), s, v}, packed.data(), k};
  run_tiled(narrow ? kernels.nearest_narrow : kernels.nearest_wide, job, rows, narrow ? blocks : s, 1 << 20, 3);
  for (Size i = 0; i < rows * s; ++i) {
    vector<float> scores(k);
    for (Size code = 0; code < k; ++code) {
      const float* prototype = &prototypes[(i % s * k + code) * (1 + v)];
      scores[code] = prototype[0];
      for (Size j = 0; j < v; ++j) scores[code] += prototype[1 + j] * values[i * v + j];
    }
    if (codes[i] != std::max_element(scores.begin(), scores.end()) - scores.begin()) return false;
  }
  return true;
}

bool lookup_is_right(const Kernels& kernels, bool int8) {
  const Size images = between(1, 12), pixels = between(1, 9), positions = between(1, 14), taps = between(1, 9);
  const Size s = between(1, 50), k = between(1, 18), outputs = between(1, 100), table_rows = taps * s * k;
  const Size blocks = blocks_of(outputs, kOutputBlock);
  const auto codes = filled<Code>(images * pixels * s, 0, k - 1);
  const auto sources = filled<int32_t>(positions * taps, -1, pixels - 1);
  const auto table = filled<float>(table_rows * outputs, -128, 127);
  const auto scale = filled<float>(outputs, 1, int8 ? 4 : 1), bias = filled<float>(outputs, -9, 9);
  vector<uint8_t> packed(blocks * table_rows * kOutputBlock);
  for (Size i = 0; i < table_rows * outputs; ++i) {
    const Size o = i % outputs, byte = o % 32 * 2 + o % kOutputBlock / 32;
    packed[(o / kOutputBlock * table_rows + i / outputs) * kOutputBlock + byte] = static_cast<uint8_t>(table[i] + 128);
  }
  vector<float> out(images * positions * outputs);
  const void* entries = int8 ? static_cast<const void*>(packed.data()) : table.data();
  const bool relu = between(0, 1);
  const Lookup job{codes.data(), sources.data(), entries, scale.data(), bias.data(), out.data(),
                   pixels,       positions,      taps,    s,            k,           outputs,    relu};
  run_tiled(int8 ? kernels.lookup_int8 : kernels.lookup_float, job, images * positions, blocks, 1 << 20, 3);
  for (Size i = 0; i < images * positions * outputs; ++i) {
    const Size o = i % outputs, position = i / outputs % positions, image = i / outputs / positions;
    float sum = 0;
    for (Size tap = 0; tap < taps; ++tap) {
      const Size pixel = sources[position * taps + tap];
      for (Size j = 0; pixel >= 0 && j < s; ++j)
        sum += table[((tap * s + j) * k + codes[(image * pixels + pixel) * s + j]) * outputs + o];
    }
    sum = sum * scale[o] + bias[o];
    if (out[i] != (relu ? std::max(sum, 0.f) : sum)) return false;
  }
  return true;
}

}  // namespace

int main() {
  int failures = 0;
  for (const Kernels* kernels : {&kGeneric, &kAvx2, &kAvx512}) {
    int wrong = 0;
    for (int round = 0; round < 24; ++round)
      wrong += !nearest_is_right(*kernels, round % 2) + !lookup_is_right(*kernels, round % 2);
    std::printf("%s: %d wrong\n", kernels->name, wrong);
    failures += wrong;
  }
  return failures > 0;
}
