#include "graph/sources.h"

#include <algorithm>
#include <tuple>

#include "runtime/workspace.h"

namespace tabconv {
namespace {

// `join(outer, axis, index)` takes one more axis into an entry.
template <typename T, typename Join>
void write_out(const Sources& sources, T* out, T start, Join join) {
  const std::vector<Axis>& axes = sources.axes;
  Shape at(axes.size());
  for (Size p = 0; p < sources.positions; ++p, out += sources.taps) {
    out[0] = start;
    for (Size a = 0, done = 1; a < Size(axes.size()); done *= axes[a++].taps)
      for (Size i = done, taps = axes[a].taps; i--;)
        for (Size tap = taps; tap--;) out[i * taps + tap] = join(out[i], axes[a], at[a] * taps + tap);
    for (Size a = axes.size(); a-- && ++at[a] == axes[a].positions;) at[a] = 0;
  }
}

Size table_bytes(const Sources& sources) { return rounded_up(4 * sources.positions * sources.taps, kCacheLine); }

}  // namespace

Axis::Axis(Size positions, Size taps, Budget& budget) : positions(positions), taps(taps) {
  budget.borrow(8. * positions * taps);  // with weights, or a copy
  pixels.resize(product({positions, taps}));
}

std::vector<Size> Axis::live_taps() const {
  std::vector<Size> live;
  for (Size tap = 0; tap < taps; ++tap) {
    Size p = 0;
    while (p < positions && pixel(p * taps + tap) < 0) ++p;
    if (p < positions) live.push_back(tap);
  }
  return live.empty() ? std::vector<Size>{0} : live;
}

Sources::Sources(std::vector<Axis> given) : axes(std::move(given)), positions(1), taps(1) {
  if (axes.empty()) axes.push_back(Axis::counting(1));
  for (const Axis& axis : axes) positions = product({positions, axis.positions}), taps = product({taps, axis.taps});
}

void Sources::write(int32_t* pixels) const {
  write_out(*this, pixels, int32_t{0}, [](Size outer, const Axis& axis, Size index) {
    return static_cast<int32_t>(outer < 0 || axis.pixel(index) < 0 ? -1 : outer + axis.pixel(index) * axis.stride);
  });
}

void Sources::write(float* weights) const {
  write_out(*this, weights, 1.f, [](float outer, const Axis& axis, Size index) {
    return axis.weights.empty() ? outer : outer * axis.weights[index];
  });
}

double Sources::reads() const {
  double count = 1;
  for (const Axis& axis : axes)
    count *= axis.positions * axis.taps - std::count(axis.pixels.begin(), axis.pixels.end(), -1);
  return count;
}

Size Sources::reach(Size consecutive) const {
  const Axis& first = axes[0];
  const Size rows = blocks_of(consecutive - 1, positions / first.positions) + 1;
  Size widest = 1;
  for (Size begin = 0; begin < first.positions; begin += rows) {  // any so many rows lie within two such groups
    Size low = INT32_MAX, high = 0;
    for (Size i = begin * first.taps; i < smaller(begin + 2 * rows, first.positions) * first.taps; ++i)
      if (first.pixel(i) >= 0) low = std::min(low, first.pixel(i)), high = std::max(high, first.pixel(i));
    widest = std::max(widest, high - low + 1);
  }
  return widest * first.stride * blocks_of(consecutive, positions);
}

bool Sources::is_weighted() const {
  return std::any_of(axes.begin(), axes.end(), [](const Axis& axis) {
    return std::any_of(axis.weights.begin(), axis.weights.end(), [](float weight) { return weight != 1; });
  });
}

bool Sources::is_identity() const {
  Size inner = positions;
  for (const Axis& axis : axes) {
    if (axis.taps > 1 || axis.stride != (inner /= axis.positions)) return false;
    for (Size p = 0; p < Size(axis.pixels.size()); ++p)
      if (axis.pixels[p] != p) return false;
  }
  return true;
}

bool operator<(const Sources& a, const Sources& b) {
  const auto key = [](const Axis& x) { return std::tie(x.positions, x.taps, x.stride, x.pixels, x.weights); };
  return std::lexicographical_compare(a.axes.begin(), a.axes.end(), b.axes.begin(), b.axes.end(),
                                      [&](const Axis& x, const Axis& y) { return key(x) < key(y); });
}

SourceTables::Readers& SourceTables::wanted(Sources sources, bool weights) {
  product({sources.positions, sources.taps});
  const auto [table, is_new] = tables_.try_emplace({weights, std::move(sources)});
  const Sources& kept = table->first.second;
  if (!is_new) return bytes_ += table_bytes(kept) / 32, table->second;  // the pass that checks its step
  for (const Axis& axis : kept.axes) budget_.spend(4. * (axis.pixels.size() + axis.weights.size()));
  return bytes_ += table_bytes(kept), table->second;
}

std::shared_ptr<const void> SourceTables::finish() {
  Size total = 0;
  for (const auto& [key, readers] : tables_) total += table_bytes(key.second);
  const Block block(total);
  uint8_t* next = block.memory.get();
  for (const auto& [key, readers] : tables_) {
    const auto& [weights, sources] = key;
    weights ? sources.write(reinterpret_cast<float*>(next)) : sources.write(reinterpret_cast<int32_t*>(next));
    for (auto* span : readers.pixels) *span = {reinterpret_cast<int32_t*>(next), sources.positions * sources.taps};
    for (auto* span : readers.weights) *span = {reinterpret_cast<float*>(next), sources.positions * sources.taps};
    next += table_bytes(sources);
  }
  return block.memory;
}

}  // namespace tabconv
