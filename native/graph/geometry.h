// The windows of convolutions and pools, as sources. No kernel knows of strides or padding.
#pragma once

#include "graph/sources.h"

namespace tabconv {

// PyTorch's adaptive windows along one axis, with the weights of an average.
Axis adaptive_sources(Size side, Size positions, Budget& budget);

enum class Padding { kConstant, kReflect, kReplicate, kCircular };

// A convolution's or a pool's geometry along one axis.
struct Window {
  Size kernel = 1, stride = 1, dilation = 1, before = 0, after = 0;
  Padding mode = Padding::kConstant;
  bool rounds_up = false;  // PyTorch's ceil_mode

  Size positions(Size side) const;
  Axis sources(Size side, Budget& budget) const;
};

// One for each spatial axis of the input, which must not be smaller than their kernel. A linear layer's window
// has no axes, and takes each pixel on its own.
std::vector<Window> windows_of(const Attributes& attributes, const Shape& input);

// The image laid out as lines, with its padding, in which the pixels under one row of a kernel are consecutive places.
struct Runs {
  // The last axis has `width` positions, and this window.
  Runs(const Sources& sources, Size width, const Window& last, Budget& budget);

  std::vector<Size> taps{0};       // the kernel's taps that the runs cover: in a tiny map some see only padding
  Size span, line;                 // the places in a run and in a line
  Sources lines = own_pixels(1);   // the pixel at each place, or -1
  Sources starts = own_pixels(1);  // the first place of each run

  Sources sources() const;  // the first pixel of each run, or -1

  // Whether the image holds every run as it is.
  bool in_place() const;
};

}  // namespace tabconv
