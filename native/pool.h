// A persistent thread pool. It is our own, not OpenMP's, so that it survives a fork and cannot clash with
// the OpenMP runtimes that PyTorch and FAISS each bring.
#pragma once

#include <functional>

#include "kernels.h"

namespace tabconv {

// Runs task(0) … task(count - 1) on up to `threads` threads, the caller's among them. Tasks must not throw.
// A caller that finds the pool in use runs its tasks itself.
void parallel_for(Size count, int threads, const std::function<void(Size)>& task);

}  // namespace tabconv
