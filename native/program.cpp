#include "program.h"

#include <chrono>
#include <memory>
#include <stdexcept>

#include "dispatch.h"

namespace tabconv {
namespace {

constexpr Size kMaxTerms = INT32_MAX / 512;  // an entry and its floor each move a 32-bit total by under 256
constexpr Size kWorkspaceTarget = 16 << 20;  // a pass takes no more images than fill so many bytes
constexpr Size kCacheLine = 64;

Size bytes_of(const Buffer& buffer) { return buffer.values * Size(buffer.k && !buffer.listed ? sizeof(Code) : 4); }

template <typename T>
bool all_within(Span<T> values, Size least, Size limit) {
  if (values.size == 0) return true;
  std::remove_const_t<T> low = values.data[0], high = low;
  for (Size i = 0; i < values.size; ++i) low = std::min(low, values.data[i]), high = std::max(high, values.data[i]);
  return low >= least && high < limit;
}

// Roughly the arithmetic for one position of one block of outputs.
Size cost_of(const Step& step) {
  if (step.operation == Operation::kList) return 16 * step.channels;
  const Size per_tap = step.k ? step.channels : step.operation == Operation::kDense ? 4 * step.run : 4;
  return std::min<Size>(step.outputs, kOutputBlock) * (step.taps * per_tap + step.encoding_count * 128);
}

// Each calling thread has its own, and keeps it.
uint8_t* workspace(Size bytes) {
  thread_local std::unique_ptr<uint8_t[]> memory;
  thread_local Size capacity = -1;
  if (capacity < bytes) memory.reset(new uint8_t[bytes + kCacheLine]), capacity = bytes;
  return memory.get() + -reinterpret_cast<uintptr_t>(memory.get()) % kCacheLine;
}

}  // namespace

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

bool is_grid(Size cells, Size s, Size v, Size bits) {
  return v > 0 && v <= kMaxCellBits && bits > 0 && bits <= kMaxCellBits / v && cells == s << bits * v;
}

Program::Program(const Kernels& kernels, std::vector<Buffer> buffers, int inputs, int outputs, std::vector<StepSpec> steps)
    : kernels_(kernels), buffers_(std::move(buffers)), inputs_(inputs), external_(inputs + outputs), steps_(std::move(steps)) {
  require(inputs >= 0 && outputs >= 0 && external_ <= Size(buffers_.size()), "too few buffers");
  for (const Buffer& buffer : buffers_)
    require(buffer.values > 0 && buffer.values <= INT32_MAX && buffer.k >= 0 && buffer.k <= kMaxK, "impossible buffer");
  for (int index = 0; index < external_; ++index) require(!buffers_[index].listed, "lists cannot be the caller's");
  std::vector<bool> written(buffers_.size());
  std::fill_n(written.begin(), inputs, true);
  for (StepSpec& spec : steps_) check(spec, written);
  require(std::find(written.begin(), written.end(), false) == written.end(), "a buffer is never written");
  plan_workspace();
}

void Program::use(int index, Buffer expected, bool writing, std::vector<bool>& written) const {
  require(index >= 0 && index < Size(buffers_.size()) && written[index] != writing, "a buffer is used out of turn");
  const auto& [values, k, listed] = buffers_[index];
  require(values == expected.values && k == expected.k && listed == expected.listed, "a buffer does not match its step");
  written[index] = true;
}

void Program::check(StepSpec& spec, std::vector<bool>& written) const {
  Step& step = spec.step;
  for (Size size : {step.pixels, step.channels, step.positions, step.taps, step.outputs})
    require(size > 0 && size <= INT32_MAX, "a size is impossible");
  const Size padded = blocks_of(step.outputs, kOutputBlock) * kOutputBlock, terms = step.taps * step.channels;
  const Buffer plain{step.pixels * step.channels, step.k}, lists{step.pixels * (1 + step.channels), step.k, step.channels};
  const Buffer result{step.positions * step.outputs, 0};
  if (step.operation == Operation::kList) {
    require(step.k > 0 && step.k <= INT32_MAX / step.channels && step.positions == step.pixels && step.outputs == 1 &&
                spec.residual == kNone && spec.encodings.empty(),
            "a list step is impossible");
    use(spec.input, plain, false, written), use(spec.output, lists, true, written);
    step.encoding_count = 0;
    return;
  }
  const bool dense = step.operation == Operation::kDense, sparse = step.operation == Operation::kLookupSparse;
  const bool int8 = sparse || step.operation == Operation::kLookupInt8;
  const bool lookup = int8 || step.operation == Operation::kLookupFloat;
  require(lookup == (step.k > 0), "only a lookup has a k");
  use(spec.input, sparse ? lists : plain, false, written);
  if (spec.residual != kNone) use(spec.residual, result, false, written);
  if (spec.output != kNone) use(spec.output, result, true, written);

  const Size span = dense ? blocks_of(step.run, step.channels) : 1;
  require(spec.sources.size == step.positions * step.taps && span > 0 &&
              all_within(spec.sources, dense ? 0 : -1, step.pixels - span + 1),
          "a source is outside the image");
  require(!step.planar_input || step.operation == Operation::kCopy, "only a copy reads planes");
  require(dense || lookup ? spec.bias.size == padded : step.outputs == step.channels, "the outputs do not match");
  double weight_bytes = step.operation == Operation::kAveragePool ? 4. * step.positions : 0;
  if (dense) weight_bytes = 4. * padded * step.taps * step.run;
  if (lookup) weight_bytes = 1. * terms * step.k * (int8 ? padded : 4 * step.outputs);
  require(spec.weights.size == weight_bytes, "the weights do not match the step");
  if (int8) {
    require(spec.scale.size == padded && (sparse || spec.floors.size == padded * step.taps), "the scales do not match the table");
    require(step.group > 0 && 8 % step.group == 0 && step.channels % step.group == 0, "the group is impossible");
    require(terms <= kMaxTerms, "the sum would overflow 32 bits");
  }
  step.sources = spec.sources.data, step.weights = spec.weights.data, step.floors = spec.floors.data;
  step.scale = spec.scale.data, step.bias = spec.bias.data;
  check_encodings(spec, written);
}

void Program::check_encodings(StepSpec& spec, std::vector<bool>& written) const {
  Step& step = spec.step;
  require(spec.encodings.size() <= kMaxEncodings, "too many encodings");
  step.encoding_count = 0;
  for (const auto& [index, packed, order, cells, bits] : spec.encodings) {
    require(index >= 0 && index < Size(buffers_.size()), "no such buffer");
    const Size s = buffers_[index].values / step.positions, k = buffers_[index].k, v = s ? step.outputs / s : 0;
    require(k > 0 && v > 0 && v <= kMaxNarrowV && s * v == step.outputs &&
                (kOutputBlock % v == 0 || step.outputs <= kOutputBlock) &&
                packed.size == (cells.data ? 2 * s * v : blocks_of(s, panel_subspaces(v)) * k * (1 + v) * kPanel),
            "an encoding does not match its step");
    require(!cells.data || (is_grid(cells.size, s, v, bits) && all_within(cells, 0, k)), "a cell's code is outside the table");
    require(!order.data || (order.size == step.outputs && all_within(order, 0, kOutputBlock)), "an order leaves its block");
    use(index, {step.positions * s, k}, true, written);
    step.encodings[step.encoding_count++] = {{nullptr, nullptr, s, v}, packed.data, k, order.data, cells.data, bits};
  }
}

// Each buffer takes the lowest gap among those that are alive when it is written.
void Program::plan_workspace() {
  std::vector<size_t> last_use(buffers_.size());
  for (size_t index = 0; index < steps_.size(); ++index)
    for (int buffer : {steps_[index].input, steps_[index].residual})
      if (buffer != kNone) last_use[buffer] = index;
  offsets_.resize(buffers_.size());
  std::vector<int> alive;  // by offset
  const auto end_of = [&](int b) { return offsets_[b] + blocks_of(bytes_of(buffers_[b]), kCacheLine) * kCacheLine; };
  for (size_t index = 0; index < steps_.size(); ++index) {
    alive.erase(std::remove_if(alive.begin(), alive.end(), [&](int b) { return last_use[b] < index; }), alive.end());
    std::vector<int> results{steps_[index].output};
    for (const auto& encoding : steps_[index].encodings) results.push_back(encoding.buffer);
    for (int buffer : results) {
      if (buffer < external_) continue;
      auto next = alive.begin();
      for (; next != alive.end() && end_of(buffer) > offsets_[*next]; ++next) offsets_[buffer] = end_of(*next);
      alive.insert(next, buffer);
      workspace_bytes_ = std::max(workspace_bytes_, end_of(buffer));
    }
  }
}

// Enough to fill the tiles of every lookup, which share the reading of a table. More would only leave the cache.
Size Program::images_in_a_pass(Size images, int threads) const {
  Size wanted = 0;
  for (const StepSpec& spec : steps_)
    if (spec.step.k) wanted = std::max(wanted, blocks_of(kTile * std::max(threads, 1), spec.step.positions));
  const Size fitting = blocks_of(kWorkspaceTarget, std::max<Size>(workspace_bytes_, 1));
  return blocks_of(images, blocks_of(images, wanted ? std::min(wanted, fitting) : fitting));
}

void Program::run(const std::vector<Span<uint8_t>>& arrays, Size images, int threads, double* seconds) const {
  require(Size(arrays.size()) == external_, "the wrong number of arrays");
  for (int index = 0; index < external_; ++index) {
    const auto& [data, size] = arrays[index];
    const Size k = buffers_[index].k, each = bytes_of(buffers_[index]);
    require(size % each == 0 && size / each == images, "an array has the wrong size");
    if (index < inputs_ && k)
      require(all_within(Span<Code>{reinterpret_cast<Code*>(data), size / 2}, 0, k), "a code is outside the table");
  }
  if (images == 0) return;
  const Size chunk = images_in_a_pass(images, threads);
  uint8_t* const memory = workspace(chunk * workspace_bytes_);

  std::vector<Step> steps;
  std::vector<Tiling> tilings;
  std::vector<Size> tasks;
  steps.reserve(steps_.size()), tilings.reserve(steps_.size()), tasks.reserve(steps_.size());
  for (Size first = 0; first < images; first += chunk) {
    const auto address = [&](int buffer) -> void* {
      if (buffer == kNone) return nullptr;
      return buffer < external_ ? arrays[buffer].data + first * bytes_of(buffers_[buffer]) : memory + chunk * offsets_[buffer];
    };
    steps.clear(), tilings.clear(), tasks.clear();
    for (const StepSpec& spec : steps_) {
      Step& step = steps.emplace_back(spec.step);
      step.input = address(spec.input);
      step.residual = static_cast<float*>(address(spec.residual));
      step.output = address(spec.output);
      for (int i = 0; i < step.encoding_count; ++i)
        step.encodings[i].rows.codes = static_cast<Code*>(address(spec.encodings[i].buffer));
      const Size rows = std::min(chunk, images - first) * step.positions;
      tasks.push_back(tilings.emplace_back(rows, blocks_of(step.outputs, kOutputBlock), cost_of(step), threads).tasks());
    }
    const auto work = [&](size_t index, Size task) { tilings[index].run(kernels_.step, steps[index], task); };
    if (!seconds) parallel_stages(tasks, threads, work);
    for (size_t index = 0; seconds && index < steps.size(); ++index) {
      const auto start = std::chrono::steady_clock::now();
      parallel_stages({tasks[index]}, threads, [&](size_t, Size task) { work(index, task); });
      seconds[index] += std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
    }
  }
}

}  // namespace tabconv
