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

// Whole rows of the kernel that see the image, less the columns at their ends that never do. Returns their length.
Size find_live_taps(const Sources& sources, Size row, std::vector<Size>& taps) {
  std::vector<char> rows(sources.taps / row);
  Size first = row, last = 0;
  for (Size tap = 0; tap < sources.taps; ++tap) {
    Size p = 0;
    while (p < sources.positions && sources.pixels[p * sources.taps + tap] < 0) ++p;
    if (p < sources.positions)
      rows[tap / row] = true, first = std::min(first, tap % row), last = std::max(last, tap % row);
  }
  if (first > last) rows[0] = true, first = 0;
  for (Size tap = 0; tap < sources.taps; ++tap)
    if (rows[tap / row] && tap % row >= first && tap % row <= last) taps.push_back(tap);
  return last - first + 1;
}

}  // namespace

Sources::Sources(Size positions, Size taps, Budget& budget) : positions(positions), taps(taps) {
  budget.spend(8. * positions * taps);  // with weights
  pixels.resize(product({positions, taps}));
}

Sources own_pixels(Size pixels, Budget& budget) {
  Sources sources(pixels, 1, budget);
  std::iota(sources.pixels.begin(), sources.pixels.end(), 0);
  return sources;
}

Sources joined(const std::vector<Sources>& axes, const Shape& input, Budget& budget) {
  const bool weighted = !axes.empty() && !axes[0].weights.empty();
  Sources outer(1, 1, budget);
  outer.weights.assign(weighted, 1);
  for (std::size_t axis = 0; axis < axes.size(); ++axis) {
    const Sources& inner = axes[axis];
    Sources both(outer.positions * inner.positions, outer.taps * inner.taps, budget);
    both.weights.resize(weighted ? both.pixels.size() : 0);
    Size next = 0;
    for (Size p = 0; p < outer.positions; ++p)
      for (Size q = 0; q < inner.positions; ++q)
        for (Size i = p * outer.taps; i < (p + 1) * outer.taps; ++i)
          for (Size j = q * inner.taps; j < (q + 1) * inner.taps; ++j, ++next) {
            const Size row = outer.pixels[i], column = inner.pixels[j];
            both.pixels[next] = static_cast<int32_t>(row < 0 || column < 0 ? -1 : row * input[axis + 1] + column);
            if (weighted) both.weights[next] = outer.weights[i] * inner.weights[j];
          }
    outer = std::move(both);
  }
  return outer;
}

Sources adaptive_sources(Size side, Size positions, Budget& budget) {
  require(positions > 0, "nothing is left of the image");
  budget.require_room(8. * positions);
  const auto start = [&](Size p) { return p * side / positions; };
  const auto count = [&](Size p) { return blocks_of((p + 1) * side, positions) - start(p); };
  Size taps = 1;
  for (Size p = 0; p < positions; ++p) taps = std::max(taps, count(p));
  Sources axis(positions, taps, budget);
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

Sources Window::sources(Size side, Budget& budget) const {
  const Size widest = mode == Padding::kReflect ? side - 1 : mode == Padding::kCircular ? side : INT32_MAX;
  require(std::max(before, after) <= widest, "the image is narrower than its padding");
  Sources axis(positions(side), kernel, budget);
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

Runs::Runs(const Sources& sources, Size width, const Window& last, Budget& budget) : starts(1, 1, budget) {
  budget.spend(16. * sources.taps);
  span = find_live_taps(sources, last.dilation == 1 ? last.kernel : 1, taps);
  if (span > kLongestSpan) span = 1;
  const Size step = std::min(last.stride, span), runs = taps.size() / span;
  if (width * step > kLongestLine) width = 1;
  line = (width - 1) * step + span;
  starts = Sources(sources.positions, runs, budget);

  const Size count = sources.positions / width * runs;
  budget.spend((8. * line + 8) * count);
  std::vector<int32_t> all(product({count, line})), sorted(count);  // each row of positions has a line for each run
  for (Size p = 0; p < sources.positions; ++p)
    for (Size run = 0; run < runs; ++run) {
      int32_t* places = &all[(p / width * runs + run) * line + p % width * step];
      for (Size i = 0; i < span; ++i) places[i] = sources.pixels[p * sources.taps + taps[run * span + i]];
    }
  const auto before = [&](Size a, Size b) {
    const int32_t *x = &all[a * line], *y = &all[b * line];
    return std::lexicographical_compare(x, x + line, y, y + line);
  };
  std::iota(sorted.begin(), sorted.end(), 0);
  std::sort(sorted.begin(), sorted.end(), before);
  for (Size i = 0; i < count; ++i) {  // equal lines are kept once
    const Size index = sorted[i];
    if (!i || before(sorted[i - 1], index)) lines.insert(lines.end(), &all[index * line], &all[index * line] + line);
    for (Size x = 0; x < width; ++x)
      starts.pixels[(index / runs * width + x) * runs + index % runs] =
          static_cast<int32_t>(lines.size() - line + x * step);
  }
}

bool Runs::in_place() const {
  for (const Size start : starts.pixels)
    for (Size i = 0; i < span; ++i)
      if (lines[start] < 0 || lines[start + i] != lines[start] + i) return false;
  return true;
}

}  // namespace tabconv
