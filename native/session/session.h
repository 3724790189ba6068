// A file's network, ready to run. Python and the C API are both thin layers over this.
#pragma once

#include <optional>

#include "session/file.h"
#include "session/memory.h"
#include "session/pictures.h"

namespace tabconv {

// Zeros give the defaults.
struct Options {
  Size threads = 0;
  double memory_limit = 0;
  std::string backend;
};

// One of the caller's arrays. Its shape begins with the images.
struct Batch {
  bool is_pictures;  // bytes [images, height, width, colours], not floats [images, channels, height, width]
  Shape shape;
  void* data;
};

// Any number of threads may call it at once. Methods throw Error, or std::bad_alloc.
class Session {
 public:
  Session(const char* path, const Options& options);
  Session(Span<const uint8_t> file, const Options& options);
  Session(const Session&) = delete;

  std::vector<Shape> output_shapes(const std::vector<Batch>& inputs) const;
  void run(const std::vector<Batch>& inputs, const std::vector<Batch>& outputs, const Interrupt& interrupt = {}) const;
  void scale_and_crop(const uint8_t* picture, Size height, Size width, uint8_t* fitted) const;

  const Network& network() const { return network_; }
  const Preprocessing& preprocessing() const { return preprocessing_; }
  const Machine& machine() const { return machine_; }

 private:
  template <typename File>
  Session(File file, const std::string& name, const Options& options);

  Shape image_of(const Batch& input, const Shape& example) const;
  std::vector<Shape> images_of(const std::vector<Batch>& inputs) const;
  [[noreturn]] void refuse(const Batch& input, const std::invalid_argument& error) const;

  const Machine machine_;
  Network network_;
  Preprocessing preprocessing_;
  mutable std::optional<SessionMemory> memory_;
};

}  // namespace tabconv
