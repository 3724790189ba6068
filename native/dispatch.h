// Choose an instruction set at run time, and spread a kernel's tiles over threads.
#pragma once

#include <algorithm>
#include <string>
#include <vector>

#include "kernels.h"
#include "pool.h"

namespace tabconv {

// The kernels that this processor can run, fastest first.
const std::vector<const Kernels*>& supported_kernels();

const Kernels& kernels_named(const std::string& name);

// `cost` is roughly the number of arithmetic operations for one row of one part.
template <typename Job>
void run_tiled(void (*kernel)(const Job&, Range, Size), const Job& job, Size rows, Size parts, Size cost, int threads) {
  constexpr double kWorthWaking = 1e5;
  if (rows == 0 || parts == 0) return;
  if (threads < 1 || static_cast<double>(rows) * parts * cost < kWorthWaking) threads = 1;
  Size tiles = blocks_of(rows, kTile);
  while (tiles * parts % threads && tiles * parts < 8 * threads && tiles < rows) ++tiles;  // an even share each
  // Tiles of one part follow each other, so that its share of the table stays in the cache.
  parallel_for(tiles * parts, threads, [&](Size task) {
    const Size tile = task % tiles;
    kernel(job, {rows * tile / tiles, rows * (tile + 1) / tiles}, task / tiles);
  });
}

}  // namespace tabconv
