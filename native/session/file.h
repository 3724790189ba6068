// The .tabconv file. docs/format.md describes it.
#pragma once

#include "errors.h"
#include "graph/graph.h"

namespace tabconv {

// What a file holds.
struct Network {
  Graph graph;
  std::vector<Shape> example;  // of each input
  bool any_size = false;
  std::vector<std::string> output_names, classes;
  Attributes preprocessing;
};

std::vector<uint8_t> file_of(const Network& network);

// These check the file's frame, and throw Error or std::invalid_argument. What the graph says is for an Executable to
// check.
Network read_file(const char* path, Budget& budget);
Network read_file(Span<const uint8_t> bytes, Budget& budget);

// Of the bytes that gave `so_far`, and then these. It is zlib's.
uint32_t crc32(Span<const uint8_t> bytes, uint32_t so_far = 0);

struct Header {
  char magic[8];
  uint32_t version, checksum;  // of all that follows the header
  uint64_t bytes;              // of the whole file
};

}  // namespace tabconv
