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

// Kernels trust their arguments, so the constructor and `run` check every size and index, and throw
// std::invalid_argument. A program does not change once built: any number of threads may run it.
class Program {
 public:
  // The caller's buffers are numbered first: the inputs, then the outputs. The rest share a workspace.
  Program(const Kernels& kernels, const std::vector<Format>& inputs, int outputs, std::vector<StepSpec> steps);

  // `arrays` holds the bytes of the inputs and then the outputs. `seconds`, if given, gains each step's time.
  void run(const std::vector<Span<uint8_t>>& arrays, Size images, int threads, double* seconds = nullptr) const;

  Size workspace_bytes() const { return offsets_.back(); }  // for one image

 private:
  void add(const Kernels& kernels, StepSpec& spec);
  void read(const Operand& operand) const;
  void write(const Operand& operand);
  void place_buffers();
  Size images_in_a_pass(Size images, int threads) const;

  std::vector<StepSpec> steps_;
  std::vector<const Operation*> operations_;
  std::vector<Work> work_;       // for one image
  std::vector<Format> buffers_;  // with no pixels until they are written
  std::vector<Size> offsets_;    // in the workspace of one image, and then its size
  int inputs_, external_;
};

}  // namespace tabconv
