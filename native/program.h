// A list of steps over numbered buffers: a whole network, or one layer, as a single native call.
#pragma once

#include <cstddef>
#include <vector>

#include "kernels.h"

namespace tabconv {

template <typename T>
struct Span {
  T* data = nullptr;
  Size size = 0;
};

constexpr int kNone = -1;

// What one image takes of a buffer. Codes are below `k`; a buffer of floats has k = 0.
struct Buffer {
  Size values, k;
  Size listed = 0;  // if it holds lists: the subspaces that each is made from
};

// A step as its author gives it. The arrays must outlive the program.
struct StepSpec {
  struct Encoding {
    int buffer;
    Span<const float> packed;
    Span<const int32_t> order;  // may be empty
    Span<const uint8_t> cells;  // empty unless it is a grid
    Size bits = 0;
  };

  Step step{};  // only the sizes, flags and limits are read
  int input = kNone, residual = kNone, output = kNone;
  Span<const int32_t> sources, floors;
  Span<const uint8_t> weights;
  Span<const float> scale, bias;
  std::vector<Encoding> encodings;
};

// Kernels trust their arguments, so the constructor and `run` check every size and index, and throw
// std::invalid_argument. A program does not change once built: any number of threads may run it.
class Program {
 public:
  // The first `inputs` buffers and the next `outputs` buffers are the caller's. The rest share a workspace.
  Program(const Kernels& kernels, std::vector<Buffer> buffers, int inputs, int outputs, std::vector<StepSpec> steps);

  // `arrays` holds the bytes of the inputs and then the outputs. `seconds`, if given, gains each step's time.
  void run(const std::vector<Span<uint8_t>>& arrays, Size images, int threads, double* seconds = nullptr) const;

  std::size_t step_count() const { return steps_.size(); }

 private:
  void check(StepSpec& spec, std::vector<bool>& written) const;
  void check_encodings(StepSpec& spec, std::vector<bool>& written) const;
  void use(int index, Buffer expected, bool writing, std::vector<bool>& written) const;
  void plan_workspace();
  Size images_in_a_pass(Size images, int threads) const;

  const Kernels& kernels_;
  std::vector<Buffer> buffers_;
  int inputs_, external_;
  std::vector<StepSpec> steps_;
  std::vector<Size> offsets_;  // in the workspace, for one image
  Size workspace_bytes_ = 0;   // for one image
};

void require(bool condition, const char* message);

// Whether so many cells make a grid of this shape.
bool is_grid(Size cells, Size s, Size v, Size bits);

}  // namespace tabconv
