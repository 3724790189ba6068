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

// Rows × parts, cut into tasks. `cost` is roughly the number of arithmetic operations for one row of one part.
class Tiling {
 public:
  Tiling(Size rows, Size parts, Size cost, int threads) : rows_(rows), parts_(parts), tiles_(blocks_of(rows, kTile)) {
    constexpr double kWorthSharing = 1e5;
    alone_ = threads <= 1 || static_cast<double>(rows) * parts * cost < kWorthSharing;
    while (!alone_ && tiles_ * parts % threads && tiles_ * parts < 8 * threads && tiles_ < rows) ++tiles_;  // even shares
  }

  Size tasks() const { return alone_ ? 1 : tiles_ * parts_; }

  // Tiles of one part follow each other, so that its share of the table stays in the cache.
  template <typename Job>
  void run(void (*kernel)(const Job&, Range, Size), const Job& job, Size task) const {
    for (const Size end = alone_ ? tiles_ * parts_ : task + 1; task < end; ++task) {
      const Size tile = task % tiles_;
      kernel(job, {rows_ * tile / tiles_, rows_ * (tile + 1) / tiles_}, task / tiles_);
    }
  }

 private:
  Size rows_, parts_, tiles_;
  bool alone_;
};

template <typename Job>
void run_tiled(void (*kernel)(const Job&, Range, Size), const Job& job, Size rows, Size parts, Size cost, int threads) {
  const Tiling tiling(rows, parts, cost, threads);
  parallel_stages({tiling.tasks()}, threads, [&](size_t, Size task) { tiling.run(kernel, job, task); });
}

}  // namespace tabconv
