// From a picture's bytes to a network's input.
#pragma once

#include <array>

#include "graph/graph.h"

namespace tabconv {

enum class Crop { kCentre, kSquash, kBorder };  // `resize` is the shorter side, both, or the longer
enum class Filter { kNearest, kBilinear, kBicubic, kLanczos };

// Pictures are [height, width, colours], with red first.
class Preprocessing {
 public:
  Preprocessing() = default;
  explicit Preprocessing(const Attributes& attributes);

  Size colours = 0;               // 0 if nothing is known
  std::array<Size, 2> size = {};  // the height and width of a fitted picture, or zeros

  // Scales the picture and cuts its centre out, as Pillow does in torchvision's or timm's transform: width first.
  void scale_and_crop(const uint8_t* picture, Size height, Size width, uint8_t* fitted) const;

  // To floats [colours, pixels].
  void normalise(const uint8_t* picture, Size pixels, float* planes) const;

 private:
  std::array<Size, 2> resize_ = {};
  bool reversed_ = false;  // the network takes blue first
  Filter filter_ = Filter::kBilinear;
  Crop crop_ = Crop::kCentre;
  std::vector<uint8_t> border_;  // the colour around a picture that is too small
  std::vector<float> values_;    // [channels, 256]
};

}  // namespace tabconv
