// A list of steps over numbered buffers: a whole network, or one layer, as a single native call.
#pragma once

#include <string>
#include <vector>

#include "runtime/step.h"

namespace tabconv {

// A step as its author gives it. The arrays that it points to must outlive the program.
struct StepSpec {
  std::string operation;
  Step step;  // but for these two:
  std::vector<Operand> inputs;
  std::vector<Encoding> encodings;
};

// Where the buffers between the steps lie in a workspace.
struct Placement {
  Placement() = default;
  Placement(std::vector<StepSpec>& steps, int external, const Target& target);  // so many buffers are the caller's

  Size bytes() const { return offsets.back(); }  // for one image

  // Enough to fill the tiles of every step, which share the reading of its weights. More would only leave the cache.
  Size images_in_a_pass(Size images, int threads, Size more_for_each = 0) const;

  // Each thread then takes one picture through all steps, waits for no other, and keeps its activations to itself.
  bool gives_whole_pictures(Size images, int threads) const;

  bool reuses_weights = false;  // within one picture, so that a batch gains little by sharing them
  std::vector<Size> offsets;    // for one image, and then the size of all
  Size fewest_positions = INT32_MAX;
};

// Kernels trust their arguments, so the constructor and `run` check every size and index, and throw
// std::invalid_argument. A program does not change once built: any number of threads may run it.
class Program {
 public:
  // The caller's buffers are numbered first: the inputs, then the outputs. The rest share a workspace.
  Program(const Kernels& kernels, const std::vector<Format>& inputs, int outputs, std::vector<StepSpec> steps);

  // One pass over so many images. `arrays` holds the bytes of the inputs and then the outputs, and `workspace` has the
  // placement's bytes for each image. `seconds`, if given, gains each step's time, with all threads at each.
  void run(const std::vector<Span<uint8_t>>& arrays, Size images, int threads, uint8_t* workspace,
           double* seconds = nullptr) const;

  const Placement& placement() const { return placement_; }

 private:
  void add(const Kernels& kernels, StepSpec& spec);
  void run_steps(const std::vector<Span<uint8_t>>& arrays, Size images, int threads, uint8_t* workspace,
                 double* seconds) const;
  void read(const Operand& operand) const;
  void write(const Operand& operand);

  std::vector<StepSpec> steps_;
  std::vector<const Operation*> operations_;
  std::vector<Work> work_;       // for one image
  std::vector<Format> buffers_;  // with no pixels until they are written
  Placement placement_;
  int inputs_, external_;
};

}  // namespace tabconv
