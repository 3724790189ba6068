// Which input pixels an operation reads for each output position. They are kept axis by axis, so that a program can be
// sized up for any image before the tables that its kernels read are written out.
#pragma once

#include "errors.h"
#include "graph/graph.h"

namespace tabconv {

struct Axis {
  Axis(Size positions, Size taps, Budget& budget);

  // Each position and tap reads the pixel of its own number. That takes no memory.
  static Axis counting(Size positions, Size taps = 1, Size stride = 1) { return {positions, taps, stride}; }

  Size pixel(Size index) const { return pixels.empty() ? index : pixels[index]; }

  // Those that see the image anywhere, or else the first.
  std::vector<Size> live_taps() const;

  Size positions, taps, stride = 1;
  std::vector<int32_t> pixels;  // [positions, taps]; -1 is padding
  std::vector<float> weights;   // the same, or empty where all are 1

 private:
  Axis(Size positions, Size taps, Size stride) : positions(positions), taps(taps), stride(stride) {}
};

// A source is the sum of each axis's pixel times its stride, and its weight is the product of theirs.
struct Sources {
  explicit Sources(std::vector<Axis> axes);

  // Each as [positions, taps].
  void write(int32_t* pixels) const;
  void write(float* weights) const;

  double reads() const;                // the sources that are no padding
  Size reach(Size consecutive) const;  // at most so many pixels lie within those that so many positions read
  bool is_weighted() const;
  bool is_identity() const;

  std::vector<Axis> axes;
  Size positions, taps;
};

bool operator<(const Sources& a, const Sources& b);

inline Sources own_pixels(Size pixels) { return Sources({Axis::counting(pixels)}); }

// The written tables of one program. Steps with the same geometry share them.
class SourceTables {
 public:
  explicit SourceTables(Budget& budget) : budget_(budget) {}

  // `finish` points the span to the table.
  void add(Sources sources, Span<const int32_t>& pixels) {
    wanted(std::move(sources), false).pixels.push_back(&pixels);
  }
  void add(Sources sources, Span<const float>& weights) {
    wanted(std::move(sources), true).weights.push_back(&weights);
  }

  Size bytes() const { return bytes_; }
  std::shared_ptr<const void> finish();

 private:
  struct Readers {
    std::vector<Span<const int32_t>*> pixels;
    std::vector<Span<const float>*> weights;
  };

  Readers& wanted(Sources sources, bool weights);

  Budget& budget_;
  std::map<std::pair<bool, Sources>, Readers> tables_;
  Size bytes_ = 0;
};

}  // namespace tabconv
