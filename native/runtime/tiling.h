// Spread a kernel's calls over threads.
#pragma once

#include "runtime/pool.h"
#include "runtime/step.h"

namespace tabconv {

// Rows × parts, cut into tasks. A thread takes consecutive tasks: the same part for many tiles, so that its weights
// stay in the cache, or with `rows_first` the same tile for all parts, so that the activations do.
class Tiling {
 public:
  Tiling(const Work& work, int threads, bool rows_first = false)
      : rows_(work.rows),
        parts_(work.parts),
        tiles_(blocks_of(work.rows, work.tile)),
        rows_first_(rows_first || work.prepares_rows) {
    constexpr double kWorthSharing = 1e5;
    alone_ = threads <= 1 || static_cast<double>(rows_) * parts_ * work.cost < kWorthSharing;
    const Size shared = rows_first ? 1 : parts_;
    while (!alone_ && tiles_ * shared % threads && tiles_ * parts_ < 8 * threads && tiles_ < rows_)
      ++tiles_;  // even shares
  }

  Size tasks() const { return alone_ ? 1 : tiles_ * parts_; }

  template <typename Job>
  void run(void (*kernel)(const Job&, Range, Size), const Job& job, Size task) const {
    for (const Size end = alone_ ? tiles_ * parts_ : task + 1; task < end; ++task) {
      const Size tile = rows_first_ ? task / parts_ : task % tiles_, part = rows_first_ ? task % parts_ : task / tiles_;
      kernel(job, {rows_ * tile / tiles_, rows_ * (tile + 1) / tiles_}, part);
    }
  }

 private:
  Size rows_, parts_, tiles_;
  bool rows_first_, alone_;
};

template <typename Job>
void run_tiled(void (*kernel)(const Job&, Range, Size), const Job& job, Size rows, Size parts, Size cost, int threads) {
  const Tiling tiling({rows, parts, kTile, cost}, threads);
  parallel_stages({tiling.tasks()}, threads, [&](size_t, Size task) { tiling.run(kernel, job, task); });
}

}  // namespace tabconv
