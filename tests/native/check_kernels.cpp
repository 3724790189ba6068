// Runs random jobs through every set of kernels and prints a hash of each set's results; they must all be equal.
// Arrays have their exact size, so a sanitizer sees any overrun.
#include <cmath>
#include <cstdio>
#include <cstring>
#include <memory>
#include <random>

#include "isa/dispatch.h"
#include "registry.h"
#include "runtime/program.h"
#include "runtime/tiling.h"
#include "runtime/workspace.h"

using namespace tabconv;
using std::vector;

namespace {

constexpr int kThreads = 3;
constexpr Size kCostly = 1 << 20;  // so that even small jobs are spread over the threads

class Check {
 public:
  explicit Check(const Kernels& kernels) : kernels_(kernels) {}

  uint64_t run() {
    for (int round = 0; round < 12; ++round) {
      encoders();
      for (Size i = 0; i < kernels_.operations.size; ++i) program(kernels_.operations.data[i].name);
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
    const Size count = between(1, 140), s = between(1, 20), v = between(1, kMaxNarrowV), bits = between(1, 6),
               k = 1 << bits;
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

  // An array that lives until the next program.
  template <typename To, typename T = To>
  Span<const To> kept(const vector<T>& values) {
    const auto copy = std::make_shared<vector<T>>(values);
    arrays_.push_back(copy);
    return span<const To>(*copy);
  }

  template <typename Parameters>
  void give(Step& step, const Parameters& parameters) {
    step.parameters = arrays_.emplace_back(std::make_shared<Parameters>(parameters)).get();
  }

  static Operand floats(int buffer, Size pixels, Size channels) { return {buffer, {Kind::kFloats, pixels, channels}}; }

  StepSpec copy_of(const Operand& in, bool planar) {
    StepSpec spec{"copy", {}, {in}, {}};
    vector<int32_t> identity(in.format.pixels);
    for (Size p = 0; p < in.format.pixels; ++p) identity[p] = p;
    spec.step.positions = in.format.pixels, spec.step.taps = 1, spec.step.outputs = in.format.channels;
    spec.step.sources = kept<int32_t>(identity), give(spec.step, Copy{planar, 1});
    return spec;
  }

  Encoding to_codes(int buffer, Size pixels, Size s, Size v, Size k) {
    const Operand to{buffer, {Kind::kCodes, pixels, s, k}};
    const auto order = kept<int32_t>(filled<int32_t>(between(0, 1) * s * v, 0, (s * v - 1) % kOutputBlock));
    if (v <= 4 && between(0, 1))
      return {to, kept<float>(filled<float>(2 * s * v, -1, 1)), order,
              kept<uint8_t>(filled<uint8_t>(s << 2 * v, 0, k - 1)), 2};
    return {to, kept<float>(filled<float>(blocks_of(s, panel_subspaces(v)) * k * (1 + v) * kPanel, -1, 1)), order, {}};
  }

  // Gives the step what its operation reads. The first step leaves it floats, levels or codes in buffer 4.
  void fill(StepSpec& spec, StepSpec& first) {
    Step& step = spec.step;
    const std::string& name = spec.operation;
    const Size pixels = first.step.positions, channels = first.step.outputs;
    const Size k = smaller(between(0, 1) ? 4 << between(0, 4) : between(1, 40), name == "lookup_by_shuffle" ? 16 : 64);
    const bool int8 = name.find("int8") != name.npos, lookup = name.find("lookup") == 0,
               dense = name.find("dense") == 0 || name == "pooled_int8", skips = name.find("sparse") != name.npos;
    const Size padded = rounded_up(step.outputs, kOutputBlock), run = between(1, channels);
    const auto weights = [&](Size count) { step.weights = kept<uint8_t>(filled<float>(count, -3, 3)); };
    const auto bytes = [&](Size count, Size low, Size high) {
      step.weights = kept<uint8_t>(filled<uint8_t>(count, low, high));
    };
    const Size bits = skips || name == "winograd_int8" ? 7 : between(7, 8);
    if (int8 || name == "move_levels") {
      const Operand levels{4, {Kind::kLevels, pixels, skips ? rounded_up(channels, 4) : channels}};
      auto ranges = filled<float>(2 * rounded_up(channels, kOutputBlock), 0, 70);
      for (Size i = 0; i < Size(ranges.size()); ++i) ranges[i] *= i < channels;
      first.encodings = {{levels, kept<float>(ranges), {}, {}, bits}};
    } else if (lookup) first.encodings = {to_codes(4, pixels, channels, 1, k)};
    else first.step.output = floats(4, pixels, channels);
    spec.inputs = {first.encodings.empty() ? first.step.output : first.encodings[0].to};
    step.sources = kept<int32_t>(filled<int32_t>(step.positions * step.taps, dense ? 0 : -1, pixels - 1));

    const auto integers = [&](Size count, Size low, Size high) {
      return kept<int32_t>(filled<int32_t>(count, low, high));
    };
    if (name == "copy") give(step, Copy{between(0, 1) == 1, float(between(-3, 3))});
    if (name == "blend") give(step, Blend{kept<float>(filled<float>(step.positions * step.taps, -3, 3))});
    if (name == "max_pool") {  // a window of padding alone gives −∞, which has no hash
      auto* sources = const_cast<int32_t*>(step.sources.data);
      for (Size p = 0; p < step.positions; ++p) sources[p * step.taps + between(0, step.taps - 1)] = pixels - 1;
      give(step, MaxPool{});
    }
    if (name == "depthwise") weights(padded * step.taps), give(step, Depthwise{});
    if (name == "multiply") spec.inputs.push_back(spec.inputs[0]), give(step, Multiply{});
    if (name == "function")  // the others call the system's own functions, or can give NaN
      give(step, Function{Function::Curve(between(Function::kElu, Function::kGeluByTanh)),
                          kept<float>(filled<float>(padded, -3, 3))});
    if (name == "across_channels") give(step, AcrossChannels{AcrossChannels::kSoftmax});
    if (name == "gather") {
      step.taps = 1, step.sources = integers(step.positions, 0, (pixels - 1) * channels);
      give(step, Gather{integers(step.outputs, 0, channels - 1)});
    }
    if (name == "concatenate" || name == "move_levels") {
      const auto cut = static_cast<int32_t>(between(1, channels - 1)), rest = static_cast<int32_t>(channels - cut);
      const auto ranges = kept<int32_t>(vector<int32_t>{cut, rest, 0, cut});
      spec.inputs.push_back(spec.inputs[0]);
      if (name == "concatenate") give(step, Concatenate{ranges});
      else give(step, MoveLevels{ranges, kept<uint8_t>(filled<uint8_t>(channels + kOutputBlock, 0, 255))});
    }
    if (name == "dense")
      weights(padded * step.taps * run),
          give(step, Dense{run, integers(between(0, 1) * padded / kPanel, 0, channels - run)});
    // Random weights in panels, with none beyond the first `used` of each run. Returns the starts of their sums.
    const auto panels = [&](Size columns, Size runs, Size length, Size used, Size top) {
      vector<int8_t> weights(columns * runs * length);
      auto starts = filled<int32_t>(columns, -99, 99);
      for (Size o = 0; o < columns; ++o)
        for (Size i = 0; i < runs * used; ++i) {
          const auto weight = static_cast<int8_t>(between(-top, smaller(top, 127)));
          weights[place_in_panels(o, i / used * length + i % used, runs * length)] = weight;
          starts[o] += weight * kernels_.target.levels_less;
        }
      return step.weights = kept<uint8_t>(weights), kept<int32_t>(starts);
    };
    const auto zero_points = [&](Size count) { return kept<uint8_t>(filled<uint8_t>(count, 0, 127)); };
    if (name == "depthwise_int8") {
      bytes(padded * step.taps, 0, 255);
      give(step, DepthwiseInt8{integers(padded, -99, 99), zero_points(padded)});
    }
    const auto divisor = [&](Size whole) {
      Size part = between(1, whole);
      while (whole % part) --part;
      return part;
    };
    if (name == "winograd_int8") {
      step.taps = 3 * between(1, 3), step.sources = integers(step.positions * step.taps, -1, pixels - 1);
      const auto starts =
          panels(4 * padded, 1, WinogradInt8::run_of(step.taps, channels), step.taps / 3 * channels, 128);
      give(step, WinogradInt8{divisor(step.positions), starts, zero_points(rounded_up(channels, kOutputBlock))});
    }
    if (name == "wide_winograd_int8") {
      constexpr Size kFactors = WideWinogradInt8::kFactors;
      const Size width = divisor(step.positions), length = WideWinogradInt8::run_of(channels);
      step.taps = 9, step.sources = integers(step.positions * step.taps, -1, pixels - 1);
      panels(kFactors * padded, 1, length, 2 * channels, 71);
      give(step, WideWinogradInt8{step.positions / width, width, integers(kFactors * padded, -99, 99),
                                  zero_points(rounded_up(channels, kOutputBlock))});
    }
    if (int8 && dense) {
      const auto form = DenseInt8::Form(between(DenseInt8::kInPlace, DenseInt8::kWidened));
      DenseInt8 op{form == DenseInt8::kInPlace ? rounded_up(run, kernels_.target.levels_at_once()) : run,
                   bits == 7 ? 1 << between(0, 2) : 1,
                   {},
                   zero_points(channels + kCacheLine),
                   {},
                   form};
      if (form == DenseInt8::kInPlace)
        op.starts = panels(padded, step.taps, op.run_length, run, op.fitting == 4 ? 64 : 128);
      else {
        panels(padded, 1, op.depth_of(form, step.taps * run), (form == DenseInt8::kWidened ? 2 : 1) * step.taps * run,
               128);
        op.starts = integers(padded, -99, 99);
      }
      if (name == "dense_int8") {
        op.first_channels = integers(between(0, form == DenseInt8::kInPlace) * padded / kPanel, 0, channels - run);
        return step.sources = integers(step.positions * step.taps, -1, pixels - 1), give(step, op);
      }
      const Size inner = between(1, 300);
      step.sources = integers(inner * step.taps, 0, pixels - 1);
      give(step, PooledInt8{op, integers(step.positions * between(1, 9), 0, inner - 1)});
    }
    if (name == "lookup_float")
      weights(step.taps * channels * k * step.outputs), give(step, LookupFloat{between(0, 1) == 1});
    if (name == "lookup_bytes") {
      const Size group = smaller(1 << between(0, 3), channels & -channels);
      bytes(padded * step.taps * channels * k, 0, 255 / group);
      give(step, LookupBytes{group, integers(padded * step.taps, -99, 99)});
    }
    if (name == "lookup_by_shuffle")
      bytes(rounded_up(step.outputs, 4) * step.taps * channels * 16, 0, 255), give(step, LookupByShuffle{});
    if (name == "lookup_by_pixel") {
      const auto along = [&](Size side, Size positions) {
        return Along{side,          positions,     between(1, 3),        between(1, 2),
                     between(0, 3), between(1, 3), between(1, positions)};
      };
      const Size height = divisor(pixels), rows = divisor(step.positions), blocks = padded / kOutputBlock;
      LookupByPixel op{along(height, rows), along(pixels / height, step.positions / rows), 1, between(1, 99999)};
      if (blocks == 2 && fits_registers(kernels_.target, 2 * op.across.kernel)) op.blocks = 2;
      // Each set of kernels has its own layout of the same table.
      const auto places = places_of_taps(op, kernels_.target, channels, k);
      const Size codes = channels * k, part_bytes = places.size() * codes * op.blocks * kOutputBlock;
      vector<uint8_t> table(blocks / op.blocks * part_bytes);
      for (const auto& [first, item_bytes] : places)
        for (Size row = 0; row < blocks * codes; ++row) {
          const Size block = row / codes, item = block / op.blocks * part_bytes + first + row % codes * item_bytes;
          const auto entries = filled<uint8_t>(kOutputBlock, 0, 255);
          std::copy(entries.begin(), entries.end(), &table[item + block % op.blocks * kOutputBlock]);
        }
      step.weights = kept<uint8_t>(table), give(step, op);
    }
    if (skips) {
      const Size chunk = 8 * between(1, 4), span = between(1, 3), line = between(span, 6),
                 places = line * between(1, 5);
      const Size blocks = between(0, 1) ? padded / kOutputBlock : 1, row = blocks * kOutputBlock;
      const Size word = lookup ? 1 : kernels_.target.levels_in_a_word();
      const Size words = lookup ? channels : rounded_up(channels, 4) / word, chunks = blocks_of(words, chunk);
      auto order = filled<uint8_t>(lookup ? 0 : rounded_up(channels, 16), 0, 15);
      for (Size i = 0; i < Size(order.size()); ++i) order[i] %= smaller(16, words * word - i / 16 * 16);
      const Listing listing{chunk, span, line, blocks, integers(places, -1, pixels - 1), kept<uint8_t>(order)};
      step.sources = integers(step.positions * step.taps, 0, places - 1);
      if (lookup)
        return bytes(padded * chunks * step.taps * span * chunk * k, 0, 255), give(step, LookupSparse{listing});
      // Each set of kernels has its own layout of the same weights.
      vector<uint8_t> table(padded * chunks * step.taps * span * chunk * word);
      for (Size o = 0; o < padded; ++o)
        for (Size tap = 0; tap < step.taps * span; ++tap)
          for (Size c = 0; c < chunks * chunk * word; ++c) {
            const Size slice = o / row * chunks + c / word / chunk,
                       index = (slice * step.taps * span + tap) * chunk + c / word % chunk;
            table[index * word * row + place_in_row(o % row, word) + c % word] =
                (c < channels ? between(0, 255) : 0) + added_to_weight(kernels_.target, c);
          }
      const vector<int32_t> limits(padded / row * chunks * step.taps, between(0, 1) * 32767 * 2 / (2 * span * chunk));
      step.weights = kept<uint8_t>(table), give(step, SparseInt8{listing, kept<int32_t>(limits)});
    }
  }

  // Levels are no output of a program, so a depthwise layer reads them.
  StepSpec reader_of(StepSpec& moving) {
    Step& step = moving.step;
    StepSpec reader = copy_of({6, {Kind::kLevels, step.positions, step.outputs}}, false);
    const Size padded = rounded_up(step.outputs, kOutputBlock);
    reader.operation = DepthwiseInt8::kName, reader.step.weights = kept<uint8_t>(vector<uint8_t>(padded, 1));
    give(reader.step, DepthwiseInt8{kept<int32_t>(vector<int32_t>(padded)), kept<uint8_t>(vector<uint8_t>(padded))});
    moving.encodings = {{reader.inputs[0], kept<float>(vector<float>(2 * padded)), {}, {}, 8}};
    return reader;
  }

  // A copy into the workspace, the operation with everything fused after it, and a copy out.
  void program(const std::string& name) {
    arrays_.clear();
    const bool mixes = name.find("dense") == 0 || name.find("lookup") == 0 ||
                       (name.find("int8") != name.npos && name != "depthwise_int8");
    const bool same_pixels = name == "multiply" || name == "concatenate" || name == "across_channels";
    const Size images = between(1, 14), v = 1 << between(0, 4), pixels = between(1, 20),
               outputs = v * between(2, 160 / v);
    const Size channels = !mixes                        ? outputs
                          : name == "lookup_by_shuffle" ? 16 * between(1, 5)
                          : between(0, 2)               ? between(1, 90)
                                                        : 3,
               positions = same_pixels ? pixels : between(1, name == "wide_winograd_int8" ? 60 : 14);
    StepSpec first = copy_of(floats(0, pixels, channels), between(0, 1)), spec{name, {}, {}, {}},
             last = copy_of(floats(5, positions, outputs), false);
    last.step.planar_output = between(0, 1), last.step.output = floats(2, positions, outputs);
    Step& step = spec.step;
    step.positions = positions, step.taps = between(1, 9), step.outputs = outputs;
    fill(spec, first);
    vector<StepSpec> steps{first};
    if (name == "move_levels") {
      const StepSpec reader = reader_of(spec);
      steps.push_back(spec), spec = reader;
    }
    step.scale = kept<float>(filled<float>(rounded_up(outputs, kOutputBlock), 1, 3));
    step.bias = kept<float>(filled<float>(step.scale.size, -9, 9));
    step.activation = static_cast<Activation>(between(0, 1) * between(1, 5)), step.low = -50, step.high = 1e6;
    step.slopes = kept<float>(filled<float>(between(0, 1) * step.scale.size, -3, 3));
    step.residual = floats(1, positions, outputs), step.output = last.inputs[0];
    spec.encodings = {to_codes(3, positions, outputs / v, v, between(2, 20))};

    const auto input = filled<float>(images * pixels * channels, -3, 3),
               residual = filled<float>(images * positions * outputs, -9, 9);
    vector<float> out(residual.size());
    vector<Code> codes(out.size() / v);
    steps.insert(steps.end(), {spec, last});
    const Program program(kernels_, {first.inputs[0].format, step.residual.format}, 2, steps);
    program.run({span<uint8_t>(input), span<uint8_t>(residual), span<uint8_t>(out), span<uint8_t>(codes)}, images,
                kThreads, Block(images * program.placement().bytes()).memory.get());
    note(out), note(codes);
  }

  vector<std::shared_ptr<void>> arrays_;
  const Kernels& kernels_;
  std::mt19937 random_{0};
  uint64_t hash_ = 0;
};

}  // namespace

int main() {
  vector<const Kernels*> sets = supported_kernels();
#ifdef WITH_WIDE_KERNELS
  sets.insert(sets.begin(), {&kAvx512Vnni, &kAvx512, &kAvxVnni});
#endif
  for (const Kernels* kernels : sets)
    std::printf("%s %llx\n", kernels->target.name, static_cast<unsigned long long>(Check(*kernels).run()));
}
