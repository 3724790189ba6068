#include "graph/builder.h"

#include <algorithm>

#include "ops/copy.h"
#include "runtime/workspace.h"

namespace tabconv {
namespace {

constexpr float kInfinity = __builtin_inff();
constexpr Size kDraftBytes = 4096;  // generously, with its values and its copies in a program

bool can_be_planar(Size pixels, Size channels) { return smaller(pixels, channels) > 1; }

}  // namespace

Draft* Value::open_step(bool last_use) const {
  return last_use && !planar && !readers && writer && writer->encodings.empty() ? writer : nullptr;
}

bool Draft::is_linear() const {
  return step.activation == Activation::kClamp && step.low == -kInfinity && step.high == kInfinity;
}

bool Draft::keeps_order() const {
  return std::all_of(scale.begin(), scale.end(), [](float x) { return x >= 0; }) && !residual &&
         step.activation == Activation::kClamp;
}

Value* Builder::value(Size pixels, Size channels, Kind kind, Size k, bool planar) {
  product({pixels, channels});
  return &values_.emplace_back(Value{{kind, pixels, channels, k}, planar && can_be_planar(pixels, channels)});
}

Draft& Builder::append(std::vector<Value*> inputs, Size positions, Size outputs, bool reads_planes) {
  budget.spend(kDraftBytes + 8. * outputs);
  for (Value*& x : inputs) {
    if (x->planar && !reads_planes) x = copy(x);
    ++x->base()->readers;
  }
  Draft& draft = drafts_.emplace_back();
  draft.label.name = name, draft.index = drafts_.size(), draft.inputs = std::move(inputs);
  draft.step.positions = positions, draft.step.taps = 1, draft.step.outputs = outputs;
  draft.output = value(positions, outputs), draft.output->writer = &draft;
  return draft;
}

Value* Builder::copy(Value* x) { return copy(x, own_pixels(x->pixels)); }

Value* Builder::copy(Value* x, Sources sources, float padding) {
  Draft& draft = step(Copy{x->planar, padding}, x, std::move(sources), x->channels);
  if (!x->planar) draft.moves = {{0, int32_t(x->channels)}, padding};
  return draft.output;
}

Draft* Builder::linear_step(Value* x, bool last_use) {
  Draft* draft = x->open_step(last_use);
  return draft && draft->is_linear() ? draft : copy(x)->writer;
}

Value* Builder::encode(Value* x, Value* to, const Encoding& encoding) {
  Draft* draft = x->writer && x->writer->encodings.size() < kMaxEncodings ? x->writer : copy(x)->writer;
  draft->encodings.emplace_back(to, encoding);
  return to;
}

Value* Builder::reshaped(Value* x, Size channels, bool last_use) {
  if (channels == x->channels) return x;
  if (!x->planar && can_be_planar(x->pixels, x->channels)) x = result(x, true, last_use);
  Value* view = value(x->pixels * x->channels / channels, channels, Kind::kFloats, 0, true);
  return view->view_of = x->base(), view;
}

Value* Builder::result(Value* x, bool planar, bool last_use) {
  planar = planar && can_be_planar(x->pixels, x->channels);
  if (last_use && planar == x->planar && x->writer) return x;
  if (!x->open_step(last_use)) x = copy(x);
  return x->planar = planar, x;
}

double Builder::scratch_bytes() const {
  double bytes = 0;
  for (const double own : scratch_) bytes += Block::size_for(own);
  return bytes;
}

Placement Builder::placement(const std::vector<Value*>& inputs, const std::vector<Value*>& outputs) {
  std::vector<StepSpec> steps = specs(inputs, outputs);
  return {steps, int(inputs.size() + outputs.size()), target};
}

std::unique_ptr<Program> Builder::build(const Machine& machine, const std::vector<Value*>& inputs,
                                        const std::vector<Value*>& outputs,
                                        std::vector<std::shared_ptr<const void>>& kept) {
  for (const auto& packed : packer.finish(machine)) kept_.push_back(packed);
  kept_.push_back(tables.finish());
  std::vector<StepSpec> steps = specs(inputs, outputs);
  std::vector<Format> formats;
  for (const Value* x : inputs) formats.push_back(*x);
  kept.insert(kept.end(), kept_.begin(), kept_.end());
  return std::make_unique<Program>(machine.kernels, formats, int(outputs.size()), std::move(steps));
}

std::vector<StepSpec> Builder::specs(const std::vector<Value*>& inputs, const std::vector<Value*>& outputs) {
  int buffers = 0;
  const auto numbered = [&](Value* x) {
    if (x->base()->buffer == kNone) x->base()->buffer = buffers++;
    return Operand{x->base()->buffer, *x};
  };
  for (Value* x : inputs) numbered(x);
  for (Value* x : outputs) numbered(x);
  require(buffers == int(inputs.size() + outputs.size()), "two outputs are one buffer");

  std::vector<StepSpec> specs;
  for (Draft& draft : drafts_) {
    StepSpec& spec = specs.emplace_back(StepSpec{draft.label.operation, draft.step, {}, {}});
    for (Value* x : draft.inputs) spec.inputs.push_back(numbered(x));
    if (draft.residual) spec.step.residual = numbered(draft.residual);
    if (draft.output->readers || draft.output->buffer != kNone) spec.step.output = numbered(draft.output);
    for (const auto& [to, encoding] : draft.encodings) spec.encodings.emplace_back(encoding).to = numbered(to);
    spec.step.planar_output = draft.output->planar;
    spec.step.scale = keep(std::move(draft.scale)), spec.step.bias = keep(std::move(draft.bias));
  }
  return specs;
}

}  // namespace tabconv
