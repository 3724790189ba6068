// Build a program step by step. A step stays open to what may be fused into its epilogue.
#pragma once

#include <deque>

#include "graph/geometry.h"
#include "graph/packer.h"
#include "runtime/program.h"

namespace tabconv {

struct Copy;
struct Draft;
struct Gather;

// A buffer that holds [pixels, channels] for each image.
struct Value : Format {
  bool planar = false;       // [channels, pixels]
  Value* view_of = nullptr;  // the same floats in another shape
  Draft* writer = nullptr;
  int readers = 0;
  int buffer = kNone;

  Value* base() { return view_of ? view_of : this; }

  // The step that writes it, if that may still be changed.
  Draft* open_step(bool last_use) const;
};

// What a profile says of a step.
struct Label {
  std::string name, operation;
  double terms = 0;  // its products or table entries for one image, those of skipped zeros included
  Size group = 0;    // of lookup_bytes: so many rows are added as bytes
};

// What a step does that only copies values, or picks the largest.
struct Moves {
  std::vector<int32_t> ranges;  // as in ops/concatenate.h. Empty for any other step
  float padding = 0;
};

// A step that may still gain an epilogue.
struct Draft {
  Label label;
  Size index;
  Step step;
  std::vector<Value*> inputs;
  Value *output, *residual = nullptr;
  std::vector<float> scale, bias;
  std::vector<std::pair<Value*, Encoding>> encodings;
  Moves moves;

  template <typename Parameters>
  Parameters& parameters() {
    return *static_cast<Parameters*>(const_cast<void*>(step.parameters));
  }

  bool is_linear() const;
  bool keeps_order() const;  // a larger sum never gives a smaller output
};

// Methods take and give values. `last_use` says that nothing else reads the first, so it may be changed.
class Builder {
 public:
  Builder(const Target& target, Budget& budget) : target(target), budget(budget), tables(budget) {}

  const Target& target;
  Budget& budget;
  Packer packer;
  SourceTables tables;
  std::string name;  // of the layer that the next steps belong to

  Value* value(Size pixels, Size channels, Kind kind = Kind::kFloats, Size k = 0, bool planar = false);

  // An array that lives as long as the program.
  template <typename T>
  Span<const T> keep(std::vector<T> values) {
    const auto kept = std::make_shared<std::vector<T>>(std::move(values));
    return kept_.push_back(kept), span_of(*kept);
  }

  // Appends a step of the operation that has these parameters. In the first form each position reads its own pixel.
  template <typename Parameters>
  Draft& step(const Parameters& parameters, std::vector<Value*> inputs, Size positions, Size outputs) {
    constexpr bool kReadsPlanes = std::is_same_v<Parameters, Copy> || std::is_same_v<Parameters, Gather>;
    return set_operation(append(std::move(inputs), positions, outputs, kReadsPlanes), parameters);
  }

  template <typename Parameters>
  Draft& step(const Parameters& parameters, Value* input, Sources sources, Size outputs) {
    Draft& draft = step(parameters, {input}, sources.positions, outputs);
    draft.step.taps = sources.taps, tables.add(std::move(sources), draft.step.sources);
    return draft;
  }

  template <typename Parameters>
  Draft& set_operation(Draft& draft, const Parameters& parameters) {
    draft.label.operation = Parameters::kName;
    draft.step.parameters = kept_.emplace_back(std::make_shared<Parameters>(parameters)).get();
    return draft;
  }

  Value* copy(Value* x);
  Value* copy(Value* x, Sources sources, float padding = 0);

  // A step that gives `x`, and may still gain an activation.
  Draft* linear_step(Value* x, bool last_use);

  Value* encode(Value* x, Value* to, const Encoding& encoding);

  // The same values, channel after channel, as so many channels.
  Value* reshaped(Value* x, Size channels, bool last_use);

  // `x` in this order, in a buffer that a step writes.
  Value* result(Value* x, bool planar, bool last_use);

  // Once all steps are there. It changes no result; see levels.cpp.
  void round_before_moving(const std::vector<Value*>& outputs);

  // A step may ask each thread for so much.
  void need_scratch(Scratch purpose, double bytes) { scratch_[int(purpose)] = std::max(scratch_[int(purpose)], bytes); }
  double scratch_bytes() const;

  // Outputs must be distinct results of steps. A result that is only encoded is never stored. Call one of the two,
  // once. The first allocates neither weights nor tables, and the program points into `kept`.
  Placement placement(const std::vector<Value*>& inputs, const std::vector<Value*>& outputs);
  std::unique_ptr<Program> build(const Machine& machine, const std::vector<Value*>& inputs,
                                 const std::vector<Value*>& outputs, std::vector<std::shared_ptr<const void>>& kept);

  const std::deque<Draft>& drafts() const { return drafts_; }

 private:
  Draft& append(std::vector<Value*> inputs, Size positions, Size outputs, bool reads_planes);
  std::vector<StepSpec> specs(const std::vector<Value*>& inputs, const std::vector<Value*>& outputs);

  std::deque<Value> values_;
  std::deque<Draft> drafts_;
  std::vector<std::shared_ptr<const void>> kept_;
  double scratch_[int(Scratch::kCount)] = {};
};

}  // namespace tabconv
