#include "graph/geometry.h"

#include <algorithm>
#include <cstdlib>
#include <numeric>

namespace tabconv {
namespace {

constexpr Size kLongestSpan = 16, kLongestLine = 8192;

Size resolved(Size place, Size side, Padding mode) {
  switch (mode) {
    case Padding::kCircular: return (place + side) % side;
    case Padding::kReplicate: return std::clamp<Size>(place, 0, side - 1);
    case Padding::kReflect: return side - 1 - std::abs(side - 1 - std::abs(place));
    default: return place < 0 || place >= side ? -1 : place;
  }
}

// Along one axis: the distinct lines, one after the other, and where each position's runs start among them. A line
// serves `width` positions, `step` places apart, and a run is `span` of the `taps`.
std::pair<Axis, Axis> lines_along(const Axis& axis, const std::vector<Size>& taps, Size span, Size width, Size step,
                                  Budget& budget) {
  const Size runs = taps.size() / span, line = (width - 1) * step + span, count = axis.positions / width * runs;
  budget.borrow((8. * line + 4) * count);
  std::vector<int32_t> all(product({count, line})), sorted(count);
  for (Size p = 0; p < axis.positions; ++p)
    for (Size run = 0; run < runs; ++run) {
      int32_t* places = &all[(p / width * runs + run) * line + p % width * step];
      for (Size i = 0; i < span; ++i) places[i] = int32_t(axis.pixel(p * axis.taps + taps[run * span + i]));
    }
  const auto before = [&](Size a, Size b) {
    const int32_t *x = &all[a * line], *y = &all[b * line];
    return std::lexicographical_compare(x, x + line, y, y + line);
  };
  std::iota(sorted.begin(), sorted.end(), 0);
  std::sort(sorted.begin(), sorted.end(), before);
  Axis lines = Axis::counting(0, 1, axis.stride), starts(axis.positions, runs, budget);
  for (Size i = 0; i < count; ++i) {
    const Size index = sorted[i];
    if (!i || before(sorted[i - 1], index))
      lines.pixels.insert(lines.pixels.end(), &all[index * line], &all[index * line] + line), lines.positions += line;
    for (Size x = 0; x < width; ++x)
      starts.pixels[(index / runs * width + x) * runs + index % runs] = int32_t(lines.positions - line + x * step);
  }
  return {std::move(lines), std::move(starts)};
}

}  // namespace

Axis adaptive_sources(Size side, Size positions, Budget& budget) {
  require(positions > 0, "nothing is left of the image");
  budget.require_room(8. * positions);
  const auto start = [&](Size p) { return p * side / positions; };
  const auto count = [&](Size p) { return blocks_of((p + 1) * side, positions) - start(p); };
  Size taps = 1;
  for (Size p = 0; p < positions; ++p) taps = std::max(taps, count(p));
  Axis axis(positions, taps, budget);
  for (Size p = 0; p < positions; ++p) {
    for (Size tap = 0; tap < taps; ++tap)
      axis.pixels[p * taps + tap] = static_cast<int32_t>(tap < count(p) ? start(p) + tap : -1);
    axis.weights.insert(axis.weights.end(), taps, 1.f / count(p));
  }
  return axis;
}

Size Window::positions(Size side) const {
  const Size room = side + before + after - dilation * (kernel - 1) - 1 + (rounds_up ? stride - 1 : 0);
  if (room < 0) return 0;
  const bool starts_outside = rounds_up && room / stride * stride >= side + before;
  return room / stride + !starts_outside;
}

Axis Window::sources(Size side, Budget& budget) const {
  const Size widest = mode == Padding::kReflect ? side - 1 : mode == Padding::kCircular ? side : INT32_MAX;
  require(std::max(before, after) <= widest, "the image is narrower than its padding");
  Axis axis(positions(side), kernel, budget);
  for (Size p = 0; p < axis.positions; ++p)
    for (Size tap = 0; tap < kernel; ++tap)
      axis.pixels[p * kernel + tap] = static_cast<int32_t>(resolved(p * stride - before + tap * dilation, side, mode));
  return axis;
}

std::vector<Window> windows_of(const Attributes& attributes, const Shape& input) {
  const Size axes = input.size() - 1;
  if (attributes.count("window") && !attributes.at("window")->size) return std::vector<Window>(axes);
  const auto rows = attributes.get<int32_t>("window", {axes, 5});
  const auto mode = attributes.choice("padding_mode", Padding::kCircular);
  const bool rounds_up = attributes.count("ceil") && attributes.flag("ceil");
  require(!rounds_up || mode == Padding::kConstant, "its window is impossible");
  std::vector<Window> windows;
  Shape kernel;
  bool fits = true;
  for (const int32_t* row = rows.data; Size(windows.size()) < axes; row += 5) {
    require(std::min({row[0], row[1], row[2]}) > 0, "its window is impossible");
    windows.push_back({row[0], row[1], row[2], row[3], row[4], mode, rounds_up}), kernel.push_back(row[0]);
    fits &= windows.back().positions(input[windows.size()]) > 0;
  }
  if (!fits)
    throw std::invalid_argument("an input of size (" + text_of(input, 1) + ") is smaller than the kernel (" +
                                text_of(kernel) + ")");
  return windows;
}

Runs::Runs(const Sources& sources, Size width, const Window& last, Budget& budget) {
  budget.spend(16. * sources.taps);
  std::vector<Axis> places, firsts;
  for (const Axis& axis : sources.axes) {
    const bool is_last = &axis == &sources.axes.back();
    std::vector<Size> live = axis.live_taps(), outer = std::move(taps);
    span = 1;
    if (is_last && last.dilation == 1 && last.kernel > 1) {  // a run has no gaps
      live.resize(live.back() - live[0] + 1), std::iota(live.begin(), live.end(), Size{live[0]});
      span = Size(live.size()) > kLongestSpan ? 1 : live.size();
    }
    taps.clear();
    for (const Size row : outer)
      for (const Size tap : live) taps.push_back(row * axis.taps + tap);
    const Size step = std::min(last.stride, span), served = is_last && width * step <= kLongestLine ? width : 1;
    line = (served - 1) * step + span;
    auto [own_places, own_firsts] = lines_along(axis, live, span, served, step, budget);
    for (Axis& first : firsts) first.stride = product({first.stride, own_places.positions});
    places.push_back(std::move(own_places)), firsts.push_back(std::move(own_firsts));
  }
  lines = Sources(std::move(places)), starts = Sources(std::move(firsts));
}

Sources Runs::sources() const {
  Sources sources = starts;
  for (std::size_t axis = 0; axis < sources.axes.size(); ++axis) {
    const Axis& places = lines.axes[axis];
    for (int32_t& start : sources.axes[axis].pixels) start = places.pixels[start];
    sources.axes[axis].stride = places.stride;
  }
  return sources;
}

bool Runs::in_place() const {
  for (std::size_t axis = 0; axis < lines.axes.size(); ++axis) {
    const std::vector<int32_t>& pixels = lines.axes[axis].pixels;
    for (const Size start : starts.axes[axis].pixels)
      for (Size i = 0; i < (axis + 1 < lines.axes.size() ? 1 : span); ++i)
        if (pixels[start] < 0 || pixels[start + i] != pixels[start] + i) return false;
  }
  return true;
}

}  // namespace tabconv
