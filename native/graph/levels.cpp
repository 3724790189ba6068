// Let steps that only move values move levels, where an int8 layer is all that reads their result.
#include <algorithm>

#include "graph/builder.h"
#include "ops/move_levels.h"

namespace tabconv {
namespace {

bool can_round_first(const Draft& draft) {
  if (draft.moves.ranges.empty() || draft.output->readers || draft.encodings.size() != 1) return false;
  const auto& [to, encoding] = draft.encodings[0];
  const auto has_room = [&](const Value* x) {
    return x->writer &&
           x->writer->encodings.size() + std::count(draft.inputs.begin(), draft.inputs.end(), x) <= kMaxEncodings;
  };
  const auto keeps_order = [](float scale) { return scale > 0 && scale < __builtin_inff(); };
  Size channels = 0;  // a file's ranges have not been checked yet
  for (std::size_t i = 0; i < draft.inputs.size(); ++i) {
    const Size first = draft.moves.ranges[2 * i], count = draft.moves.ranges[2 * i + 1];
    channels += first >= 0 && count > 0 && first + count <= draft.inputs[i]->channels ? count : INT32_MAX + Size{1};
  }
  return to->kind == Kind::kLevels && draft.is_linear() && draft.scale.empty() && !draft.residual &&
         channels == draft.step.outputs && std::all_of(draft.inputs.begin(), draft.inputs.end(), has_room) &&
         std::all_of(encoding.packed.data, encoding.packed.data + channels, keeps_order);
}

// The scales and offsets of so many channels from `from`, for an input of `channels` that has them at `first`.
std::vector<float> share_of(const Encoding& whole, Size from, Size count, Size channels, Size first) {
  std::vector<float> packed(2 * rounded_up(channels, kOutputBlock));
  for (const Size half : {0, 1})
    std::copy_n(whole.packed.data + half * whole.packed.size / 2 + from, count,
                &packed[half * packed.size() / 2 + first]);
  return packed;
}

std::vector<uint8_t> levels_of_padding(float value, const Encoding& encoding, Size channels) {
  std::vector<uint8_t> levels(channels + kOutputBlock);
  for (Size i = 0; i < channels; ++i) {
    const float place = value * encoding.packed.data[i] + encoding.packed.data[encoding.packed.size / 2 + i];
    levels[i] = static_cast<uint8_t>(place > 0 ? std::min<float>(place, (1 << encoding.bits) - 1) : 0);
  }
  return levels;
}

}  // namespace

// Backwards, so that a pool of a concatenation hands its rounding on to that.
void Builder::round_before_moving(const std::vector<Value*>& outputs) {
  for (Value* x : outputs) ++x->base()->readers;
  for (auto draft = drafts_.rbegin(); draft != drafts_.rend(); ++draft) {
    if (!can_round_first(*draft)) continue;
    const Encoding whole = draft->encodings[0].second;
    const std::vector<int32_t>& ranges = draft->moves.ranges;
    for (Size i = 0, place = 0; i < Size(draft->inputs.size()); place += ranges[2 * i++ + 1]) {
      Value*& x = draft->inputs[i];
      Encoding own = whole;
      budget.spend(8. * rounded_up(x->channels, kOutputBlock));
      own.packed = keep(share_of(whole, place, ranges[2 * i + 1], x->channels, ranges[2 * i]));
      --x->readers, x = encode(x, value(x->pixels, x->channels, Kind::kLevels), own);
    }
    if (draft->label.operation == "concatenate") tables.add(own_pixels(draft->step.positions), draft->step.sources);
    set_operation(*draft,
                  MoveLevels{keep(ranges), keep(levels_of_padding(draft->moves.padding, whole, draft->step.outputs))});
  }
}

}  // namespace tabconv
