// Persistent threads.
#pragma once

#include <functional>
#include <vector>

#include "basics.h"

namespace tabconv {

using StageTask = std::function<void(std::size_t stage, Size index)>;

// Runs each stage's `count` tasks on up to `threads` threads, the caller's among them. A stage starts when the one
// before it has finished. After a task has thrown the others are skipped, and the caller gets the exception.
void parallel_stages(const std::vector<Size>& counts, int threads, const StageTask& task);

// From now on, take the threads of the OpenMP runtime that PyTorch has loaded: they spin for milliseconds after each
// PyTorch operation, and any others would have to fight them for the cores. OpenMP hangs after a fork, so a forked
// child, like a process without OpenMP, uses a pool of our own.
void borrow_openmp_threads();

}  // namespace tabconv
