// Runs random jobs through every set of kernels and prints a hash of each set's results; they must all be equal.
// Arrays have their exact size, so a sanitizer sees any overrun. Where the processor lacks AVX-512, the compiler
// builds the 64-byte kernels from narrower instructions.
#include <cmath>
#include <cstdio>
#include <cstring>
#include <random>

#include "dispatch.h"
#include "program.h"

using namespace tabconv;
using std::vector;

namespace {

constexpr int kThreads = 3;
constexpr Size kCostly = 1 << 20;  // so that even small jobs are spread over the threads

class Check {
 public:
  explicit Check(const Kernels& kernels) : kernels_(kernels) {}

  uint64_t run() {
    for (int round = 0; round < 8; ++round) {
      encoders();
      for (int operation = 0; operation < 7; ++operation) program(static_cast<Operation>(operation));
    }
    return hash_;
  }

 private:
  Size between(Size low, Size high) { return low + random_() % (high - low + 1); }

  // Small whole numbers make every sum exact in any order, and ties common.
  template <typename T>
  vector<T> filled(Size count, Size low, Size high) {
    vector<T> values(count);
    for (T& value : values) value = static_cast<T>(between(low, high));
    return values;
  }

  template <typename T>
  void note(const vector<T>& values) {
    for (T value : values) hash_ = hash_ * 1000003 + static_cast<int64_t>(value);
  }

  template <typename To, typename T>
  static Span<To> span(const vector<T>& values) {
    return {reinterpret_cast<To*>(const_cast<T*>(values.data())), Size(values.size() * sizeof(T) / sizeof(To))};
  }

  void encoders() {
    const Size count = between(1, 140), s = between(1, 20), v = between(1, kMaxNarrowV), bits = between(1, 6), k = 1 << bits;
    const auto values = filled<float>(count * s * v, -3, 3);
    vector<Code> codes(count * s);
    const Rows rows{values.data(), codes.data(), s, v};
    const auto encode = [&](auto kernel, const auto& job, Size parts) {
      run_tiled(kernel, job, count, parts, kCostly, kThreads);
      note(codes);
    };
    const auto narrow = filled<float>(blocks_of(s, panel_subspaces(v)) * k * (1 + v) * kPanel, -3, 3);
    encode(kernels_.nearest_narrow, Nearest{rows, narrow.data(), k}, blocks_of(s, panel_subspaces(v)));
    const Size panels = between(1, 2) * kOutputBlock / kPanel, panel_size = (2 + blocks_of(v, 2)) * kPanel;
    auto wide = filled<int32_t>(s * panels * panel_size, INT32_MIN, INT32_MAX);
    for (Size i = 0; i < Size(wide.size()); ++i) {
      // Offsets of 0 and steps of 1, so that a fused multiply-add changes nothing; coordinates within ±2^12.
      const float offset_or_step = i % panel_size / kPanel;
      if (offset_or_step < 2) std::memcpy(&wide[i], &offset_or_step, 4);
      else wide[i] = (wide[i] >> 19) * 65536 + static_cast<uint16_t>(wide[i] % 4096);
    }
    encode(kernels_.nearest_wide, Wide{rows, wide.data(), panels}, s);
    const auto planes = filled<float>(s * (1 + v) * kPanel, -3, 3), thresholds = filled<float>(s * (k - 1), -3, 3);
    encode(kernels_.signs, Signs{rows, planes.data(), bits}, s);
    const auto coordinates = filled<int32_t>(s * bits, 0, v - 1);
    encode(kernels_.descend, Tree{rows, coordinates.data(), thresholds.data(), bits}, s);
    if (v > kMaxCellBits) return;
    const Size cell_bits = between(1, kMaxCellBits / v);
    const auto ranges = filled<float>(2 * s * v, -9, 9);
    const auto cells = filled<uint8_t>(s << cell_bits * v, 0, 255);
    encode(kernels_.grid, Grid{rows, ranges.data(), cells.data(), cell_bits}, blocks_of(s, block_subspaces(v)));
  }

  // One step with everything fused after it, into the workspace, and a copy out of that. A sparse lookup is listed first.
  void program(Operation operation) {
    const bool sparse = operation == Operation::kLookupSparse, int8 = sparse || operation == Operation::kLookupInt8;
    const bool lookup = int8 || operation == Operation::kLookupFloat;
    const bool dense = operation == Operation::kDense, copy = operation == Operation::kCopy;
    const Size images = between(1, 14), v = 1 << between(0, dense || lookup ? 4 : 3), k = between(2, 20);
    StepSpec list, first, last;
    Step& step = first.step;
    step.operation = operation, step.pixels = between(2, 9), step.positions = between(1, 14);
    step.taps = copy ? 1 : between(1, 9), step.group = 1 << between(0, 3), step.channels = 8 * between(1, 11);
    step.outputs = dense || lookup ? v * between(1, 100 / v) : step.channels;
    step.k = !lookup ? 0 : between(0, 1) ? 4 << between(0, 4) : between(1, 40);
    step.run = between(1, 2 * step.channels), step.planar_input = copy && between(0, 1);
    step.low = -5000, step.high = 1e6, step.first_code = between(0, 1);
    const Size padded = blocks_of(step.outputs, kOutputBlock) * kOutputBlock, size = step.positions * step.outputs;
    const Size s = step.outputs / v, rows = step.taps * step.channels * step.k;

    const auto sources = filled<int32_t>(step.positions * step.taps, dense ? 0 : -1, step.pixels - 1 - dense);
    const auto floors = filled<int32_t>(padded * step.taps, -99, 99);
    const auto entries = filled<uint8_t>(int8 ? rows * padded : 0, 0, 255 / step.group);
    const Size weight_count = operation == Operation::kAveragePool ? step.positions
                              : dense                              ? padded * step.taps * step.run
                                                                   : rows * step.outputs;
    const auto weights = filled<float>(weight_count, -3, 3), scale = filled<float>(padded, 1, 3);
    const auto bias = filled<float>(padded, -9, 9), residual = filled<float>(images * size, -9, 9);
    const auto prototypes = filled<float>(blocks_of(s, panel_subspaces(v)) * k * (1 + v) * kPanel, -1, 1);
    const auto order = filled<int32_t>(between(0, 1) * step.outputs, 0, (step.outputs - 1) % kOutputBlock);
    const auto floats = filled<float>(lookup ? 0 : images * step.pixels * step.channels, -3, 3);
    const auto codes = filled<Code>(lookup ? images * step.pixels * step.channels : 0, 0, step.k - 1);
    first.input = sparse ? 5 : 0, first.residual = 1, first.output = 4;
    first.encodings = {{3, span<const float>(prototypes), span<const int32_t>(order)}};
    const auto ranges = filled<float>(2 * step.outputs, -1, 1);
    const auto cells = filled<uint8_t>(v <= 4 && between(0, 1) ? s << 2 * v : 0, 0, k - 1);
    if (!cells.empty()) first.encodings = {{3, span<const float>(ranges), span<const int32_t>(order), span<const uint8_t>(cells), 2}};
    first.sources = span<const int32_t>(sources), first.floors = span<const int32_t>(floors);
    first.scale = span<const float>(scale), first.bias = span<const float>(bias);
    first.weights = int8 ? span<const uint8_t>(entries) : span<const uint8_t>(weights);

    vector<int32_t> identity(step.positions);
    for (Size p = 0; p < step.positions; ++p) identity[p] = p;
    last.input = 4, last.output = 2, last.sources = span<const int32_t>(identity);
    last.step.pixels = last.step.positions = step.positions, last.step.channels = last.step.outputs = step.outputs;
    last.step.taps = 1, last.step.low = -INFINITY, last.step.high = INFINITY, last.step.planar_output = between(0, 1);

    vector<Buffer> buffers{{step.pixels * step.channels, step.k}, {size, 0}, {size, 0}, {step.positions * s, k}, {size, 0}};
    vector<StepSpec> steps{first, last};
    if (sparse) {
      list.step = step, list.input = 0, list.output = 5;
      list.step.operation = Operation::kList, list.step.positions = step.pixels, list.step.outputs = 1;
      steps.insert(steps.begin(), list);
      buffers.push_back({step.pixels * (1 + step.channels), step.k, step.channels});
    }
    vector<float> out(images * size);
    vector<Code> out_codes(images * step.positions * s);
    Program(kernels_, buffers, 2, 2, steps)
        .run({lookup ? span<uint8_t>(codes) : span<uint8_t>(floats), span<uint8_t>(residual), span<uint8_t>(out),
              span<uint8_t>(out_codes)},
             images, kThreads);
    note(out), note(out_codes);
  }

  const Kernels& kernels_;
  std::mt19937 random_{0};
  uint64_t hash_ = 0;
};

}  // namespace

int main() {
#ifdef __aarch64__
  const Kernels* sets[] = {&kGeneric, &kNeon};
#else
  const Kernels* sets[] = {&kGeneric, &kAvx2, &kAvx512};
#endif
  for (const Kernels* kernels : sets)
    std::printf("%s %llx\n", kernels->name, static_cast<unsigned long long>(Check(*kernels).run()));
}
