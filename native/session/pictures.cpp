#include "session/pictures.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "runtime/checks.h"

namespace tabconv {
namespace {

constexpr Size kMaxSide = 4096, kMaxColours = 4;
constexpr int kFractionBits = 22;  // of a filter's weights

double filter_weight(Filter filter, double x) {
  const auto sinc = [](double y) {
    return y == 0 ? 1 : std::sin(y * 3.14159265358979323846) / (y * 3.14159265358979323846);
  };
  x = std::abs(x);
  if (x >= int(filter)) return 0;  // each filter's number is its radius
  if (filter == Filter::kBilinear) return 1 - x;
  if (filter == Filter::kLanczos) return sinc(x) * sinc(x / 3);
  return x < 1 ? (1.5 * x - 2.5) * x * x + 1 : (((x - 5) * x + 8) * x - 4) * -0.5;
}

// The pixels of a line that make one pixel of the scaled line.
struct Blur {
  Size first;
  std::vector<int32_t> weights;

  Size end() const { return first + weights.size(); }

  uint8_t of(const uint8_t* from_first, Size stride) const {
    Size sum = 1 << (kFractionBits - 1);
    for (Size i = 0; i < Size(weights.size()); ++i) sum += Size{weights[i]} * from_first[i * stride];
    return static_cast<uint8_t>(std::clamp<Size>(sum >> kFractionBits, 0, 255));
  }
};

// For the middle `count` pixels of a line of `length` that is scaled to `scaled`.
std::vector<Blur> blurs(Filter filter, Size length, Size scaled, Size count) {
  const double step = double(length) / scaled, stretch = std::max(step, 1.), radius = int(filter) * stretch;
  const auto skipped = Size(std::nearbyint((scaled - count) / 2.));
  std::vector<Blur> all;
  if (filter == Filter::kNearest) {  // Pillow adds the steps up, and their rounding decides the ties
    const Size jumped = std::max<Size>(skipped - kMaxSide * kMaxSide, 0);
    double place = (jumped + 0.5) * step;
    for (Size p = jumped; p < skipped + count; ++p, place += step)
      if (p >= skipped) all.push_back({smaller(Size(place), length - 1), {1 << kFractionBits}});
    return all;
  }
  for (Size p = skipped; p < skipped + count; ++p) {
    const double centre = (p + 0.5) * step;
    Blur& blur = all.emplace_back(Blur{std::max<Size>(Size(centre - radius + 0.5), 0), {}});
    std::vector<double> weights;
    for (Size x = blur.first; x < smaller(Size(centre + radius + 0.5), length); ++x)
      weights.push_back(filter_weight(filter, (x - centre + 0.5) * (1 / stretch)));
    const double total = std::accumulate(weights.begin(), weights.end(), 0.);
    for (const double weight : weights)
      blur.weights.push_back(static_cast<int32_t>(std::lround(weight / total * (1 << kFractionBits))));
  }
  return all;
}

// One number stands for both.
std::array<Size, 2> sides(const Attributes& attributes, const char* name) {
  if (!attributes.count(name) || attributes.at(name)->shape.empty()) {
    const Size side = attributes.integer(name, 1, kMaxSide);
    return {side, side};
  }
  const auto both = attributes.get<int32_t>(name, {2});
  require(all_within(both, 1, kMaxSide + 1), "its pictures' size is out of range");
  return {both[0], both[1]};
}

}  // namespace

Preprocessing::Preprocessing(const Attributes& attributes) {
  if (attributes.empty()) return;
  const auto mean = attributes.get<float>("mean", {kAny}),
             deviation = attributes.get<float>("std", {colours = mean.size});
  require(colours <= kMaxColours, "its pictures have too many colours");
  reversed_ = attributes.count("channel_order") && attributes.flag("channel_order");
  const float unit = attributes.count("input_range") ? 255.f / attributes.integer("input_range", 1, 255) : 255;
  for (Size colour = 0; colour < colours; ++colour) {
    require(deviation[colour] > 0, "its 'std' is not positive");
    for (int byte = 0; byte < 256; ++byte) values_.push_back((byte / unit - mean[colour]) / deviation[colour]);
  }
  require(std::all_of(values_.begin(), values_.end(), [](float x) { return std::isfinite(x); }),
          "its 'mean' or 'std' is not finite");
  if (!attributes.count("size")) return;
  size = sides(attributes, "size"), resize_ = sides(attributes, "resize");
  filter_ = attributes.choice("interpolation", Filter::kLanczos);
  crop_ = attributes.choice("crop_mode", Crop::kBorder);
  for (Size colour = 0; colour < colours; ++colour)
    border_.push_back(
        crop_ == Crop::kBorder ? static_cast<uint8_t>(std::clamp(std::nearbyint(unit * mean[colour]), 0.f, 255.f)) : 0);
  if (reversed_) std::reverse(border_.begin(), border_.end());
}

void Preprocessing::scale_and_crop(const uint8_t* picture, Size height, Size width, uint8_t* fitted) const {
  const auto [least, most] = std::minmax({double(height) / resize_[0], double(width) / resize_[1]});
  const double ratio = crop_ == Crop::kCentre ? least : most;
  const auto along = [&](int axis, Size length) {
    const Size scaled = crop_ == Crop::kSquash ? resize_[axis]
                        : crop_ == Crop::kCentre && resize_[0] == resize_[1]
                            ? resize_[0] * length / smaller(height, width)
                            : std::max<Size>(Size(std::nearbyint(length / ratio)), 1);
    return blurs(filter_, length, scaled, smaller(scaled, size[axis]));
  };
  const std::vector<Blur> across = along(1, width), down = along(0, height);
  const Size columns = across.size(), line = columns * colours, top = down.front().first,
             rows = down.back().end() - top;
  std::vector<uint8_t> narrowed(rows * line);
  for (Size y = 0; y < rows; ++y)
    for (Size x = 0; x < columns; ++x)
      for (Size colour = 0; colour < colours; ++colour)
        narrowed[y * line + x * colours + colour] =
            across[x].of(picture + ((top + y) * width + across[x].first) * colours + colour, colours);
  for (Size p = 0; p < size[0] * size[1]; ++p) std::copy(border_.begin(), border_.end(), fitted + p * colours);
  uint8_t* const corner = fitted + ((size[0] - Size(down.size())) / 2 * size[1] + (size[1] - columns) / 2) * colours;
  for (Size y = 0; y < Size(down.size()); ++y)
    for (Size i = 0; i < line; ++i)
      corner[y * size[1] * colours + i] = down[y].of(&narrowed[(down[y].first - top) * line + i], line);
}

void Preprocessing::normalise(const uint8_t* picture, Size pixels, float* planes) const {
  for (Size colour = 0; colour < colours; ++colour)
    for (Size p = 0; p < pixels; ++p)
      *planes++ = values_[colour * 256 + picture[p * colours + (reversed_ ? colours - 1 - colour : colour)]];
}

}  // namespace tabconv
