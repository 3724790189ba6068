#include "runtime/program.h"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <tuple>

#include "runtime/checks.h"
#include "runtime/tiling.h"
#include "runtime/workspace.h"

namespace tabconv {
namespace {

constexpr Size kWorkspaceTarget = 16 << 20;  // a pass takes no more images than fill so many bytes
constexpr double kManyUses = 50, kCachedWeights = 48 << 20;
constexpr double kCachedForAmx = 6 << 20;  // it multiplies far sooner than the last cache delivers

std::atomic<Size> serials;

auto fields(const Format& x) { return std::tie(x.kind, x.pixels, x.channels, x.k); }

Step& bound(StepSpec& spec) {
  spec.step.inputs = {spec.inputs.data(), Size(spec.inputs.size())};
  spec.step.encodings = {spec.encodings.data(), Size(spec.encodings.size())};
  return spec.step;
}

template <typename Reads, typename Writes>
void each_operand(Step& step, Reads reads, Writes writes) {
  std::for_each_n(step.inputs.data, step.inputs.size, reads);
  if (step.residual.buffer != kNone) reads(step.residual);
  if (step.output.buffer != kNone) writes(step.output);
  for (Size i = 0; i < step.encodings.size; ++i) writes(step.encodings.data[i].to);
}

// Whether its activations take more of the cache than its weights.
bool is_activation_heavy(const Step& step, Size images) {
  const Format& input = step.inputs.data[0].format;
  const Size floats = step.output.buffer == kNone ? 0 : bytes_of(step.output.format);
  return images * (2 * input.pixels * input.channels + floats) > step.weights.size;
}

}  // namespace

Placement::Placement(std::vector<StepSpec>& steps, int external, const Target& target) {
  double weights = 0, uses = 0;
  std::vector<Lifetime> lives(external + steps.size() * (1 + kMaxEncodings), {0, 0, 0, kNone});
  for (Size index = 0; index < Size(steps.size()); ++index)
    each_operand(
        bound(steps[index]), [&](Operand& x) { lives[x.buffer].last = index; },
        [&](Operand& x) { lives[x.buffer] = {x.buffer < external ? 0 : bytes_of(x.format), index, index, kNone}; });
  for (Size index = 0; index < Size(steps.size()); ++index) {  // a sum may replace the residual that went into it
    const auto& [operation, step, inputs, encodings] = steps[index];
    const int residual = step.residual.buffer;
    const bool is_input =
        std::any_of(inputs.begin(), inputs.end(), [&](const Operand& x) { return x.buffer == residual; });
    if (residual != kNone && step.output.buffer != kNone && lives[residual].last == index && !is_input &&
        !step.planar_output)
      lives[step.output.buffer].overwrites = residual;
    fewest_positions = smaller(fewest_positions, step.positions);
    weights += step.weights.size, uses += 1. * step.weights.size * step.positions;
  }
  reuses_weights = uses >= kManyUses * weights && weights <= (target.amx ? kCachedForAmx : kCachedWeights);
  offsets = lay_out_workspace(lives);
}

Size Placement::images_in_a_pass(Size images, int threads, Size more_for_each) const {
  const Size wanted = blocks_of(kTile * std::max(threads, 1), fewest_positions);
  const Size fitting = blocks_of(kWorkspaceTarget, std::max<Size>(bytes() + more_for_each, 1));
  const Size pass = images ? blocks_of(images, blocks_of(images, std::min(wanted, fitting))) : 1;
  const Size even = pass - pass % std::max(threads, 1);
  return gives_whole_pictures(even, threads) ? even : pass;
}

bool Placement::gives_whole_pictures(Size images, int threads) const {
  return reuses_weights && threads > 1 && images >= threads && (images % threads == 0 || images > 8 * threads);
}

Program::Program(const Kernels& kernels, const std::vector<Format>& inputs, int outputs, std::vector<StepSpec> steps)
    : steps_(std::move(steps)), buffers_(inputs), inputs_(int(inputs.size())), external_(inputs_ + outputs) {
  const Size most = inputs_ + Size(steps_.size()) * (1 + kMaxEncodings);
  require(outputs >= 0 && external_ <= most, "too many outputs");
  std::for_each(inputs.begin(), inputs.end(), check_format);
  buffers_.resize(most);
  for (StepSpec& spec : steps_) add(kernels, spec);
  for (int index = 0; index < external_; ++index)
    require(buffers_[index].pixels && buffers_[index].kind <= Kind::kCodes,
            "the caller's buffers must be floats or codes");
  placement_ = {steps_, external_, kernels.target};
}

void Program::add(const Kernels& kernels, StepSpec& spec) {
  Step& step = bound(spec);
  const Operation *begin = kernels.operations.data, *end = begin + kernels.operations.size;
  const Operation* operation = std::find_if(begin, end, [&](const Operation& x) { return spec.operation == x.name; });
  require(operation != end && step.inputs.size > 0, "no such operation");
  for (Size size : {step.positions, step.taps, step.outputs})
    require(size > 0 && size <= INT32_MAX, "a size is impossible");
  each_operand(step, [&](Operand& x) { read(x); }, [&](Operand& x) { write(x); });
  check_epilogue(step);
  operations_.push_back(operation), work_.push_back(operation->check(step));
}

void Program::read(const Operand& operand) const {
  check_format(operand.format);
  require(operand.buffer >= 0 && operand.buffer < Size(buffers_.size()), "no such buffer");
  const Format &seen = operand.format, &written = buffers_[operand.buffer];
  const bool floats = seen.kind == Kind::kFloats && written.kind == Kind::kFloats;
  require(floats ? bytes_of(seen) == bytes_of(written) : fields(seen) == fields(written),
          "a buffer does not match its step");
}

void Program::write(const Operand& operand) {
  check_format(operand.format);
  require(operand.buffer >= 0 && operand.buffer < Size(buffers_.size()) && !buffers_[operand.buffer].pixels,
          "a buffer is used out of turn");
  buffers_[operand.buffer] = operand.format;
}

void Program::run(const std::vector<Span<uint8_t>>& arrays, Size images, int threads, uint8_t* workspace,
                  double* seconds) const {
  require(Size(arrays.size()) == external_, "the wrong number of arrays");
  for (int index = 0; index < external_; ++index) {
    const auto& [data, size] = arrays[index];
    const Format& format = buffers_[index];
    require(size % bytes_of(format) == 0 && size / bytes_of(format) == images, "an array has the wrong size");
    if (index < inputs_ && format.kind == Kind::kCodes)
      require(all_within<Code>({reinterpret_cast<Code*>(data), size / 2}, 0, format.k), "a code is outside the table");
  }
  if (seconds || !placement_.gives_whole_pictures(images, threads))
    return run_steps(arrays, images, threads, workspace, seconds);
  std::atomic<Size> next{0};
  parallel_stages({threads}, threads, [&](size_t, Size share) {
    for (Size image; (image = next++) < images;) {
      std::vector<Span<uint8_t>> own;
      for (const auto& [data, size] : arrays) own.push_back({data + size / images * image, size / images});
      run_steps(own, 1, 1, workspace + share * placement_.bytes(), nullptr);
    }
  });
}

void Program::run_steps(const std::vector<Span<uint8_t>>& arrays, Size images, int threads, uint8_t* workspace,
                        double* seconds) const {
  if (images == 0) return;
  std::vector<StepSpec> steps = steps_;
  std::vector<Tiling> tilings;
  std::vector<Size> tasks;
  tilings.reserve(steps.size()), tasks.reserve(steps.size());
  const auto locate = [&](Operand& x) {
    x.data = x.buffer < external_ ? arrays[x.buffer].data : workspace + images * placement_.offsets[x.buffer];
  };
  const Size serial = serials.fetch_add(steps.size());
  for (size_t index = 0; index < steps.size(); ++index) {
    Step& step = bound(steps[index]);
    each_operand(step, locate, locate), step.serial = serial + index + 1;
    Work work = work_[index];
    work.rows *= images;
    tasks.push_back(tilings.emplace_back(work, threads, is_activation_heavy(step, images)).tasks());
  }
  const auto call = [&](size_t index, Size task) {
    tilings[index].run(operations_[index]->run, steps[index].step, task);
  };
  if (!seconds) parallel_stages(tasks, threads, call);
  for (size_t index = 0; seconds && index < steps.size(); ++index) {
    const auto start = std::chrono::steady_clock::now();
    parallel_stages({tasks[index]}, threads, [&](size_t, Size task) { call(index, task); });
    seconds[index] += std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
  }
}

}  // namespace tabconv
