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

constexpr Size blocks_of(Size count, Size block) { return (count + block - 1) / block; }

// `cost` is roughly the number of arithmetic operations for one row of one part.
template <typename Job>
void run_tiled(void (*kernel)(const Job&, Range, Size), const Job& job, Size rows, Size parts, Size cost, int threads) {
  constexpr double kWorthWaking = 3e5;
  if (rows == 0 || parts == 0) return;
  if (static_cast<double>(rows) * parts * cost < kWorthWaking) threads = 1;
  const Size tile = std::min<Size>(kTile, blocks_of(rows, blocks_of(threads, parts)));
  const Size tiles = blocks_of(rows, tile);
  // Tiles of one part follow each other, so that its share of the table stays in the cache.
  parallel_for(tiles * parts, threads, [&](Size task) {
    const Size begin = task % tiles * tile;
    kernel(job, {begin, std::min(begin + tile, rows)}, task / tiles);
  });
}

}  // namespace tabconv
