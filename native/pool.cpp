#include "pool.h"

#include <dlfcn.h>
#include <pthread.h>

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <thread>

namespace tabconv {
namespace {

// Long enough to bridge the gap between two kernels.
constexpr std::chrono::microseconds kSpinTime{100};

class Pool {
 public:
  // A caller that finds the pool in use gets false, and runs its tasks itself.
  bool try_run(Size count, int threads, const std::function<void(Size)>& task) {
    std::unique_lock<std::mutex> in_use(owner_, std::try_to_lock);
    if (!in_use) return false;
    for (; workers_ < threads - 1; ++workers_) std::thread(&Pool::serve, this, workers_).detach();
    task_ = &task;
    count_ = count;
    helpers_ = threads - 1;
    unfinished_ = count;
    unclaimed_ = count;
    if (sleepers_ > 0) {
      std::lock_guard<std::mutex> lock(sleep_);
      wake_.notify_all();
    }
    // The caller works too and waits only for claimed tasks, so a worker that is slow to wake costs nothing.
    work();
    while (unfinished_ > 0) std::this_thread::yield();
    return true;
  }

 private:
  void work() {
    for (Size left = unclaimed_; left > 0; left = unclaimed_) {
      if (!unclaimed_.compare_exchange_weak(left, left - 1)) continue;
      (*task_)(count_ - left);
      --unfinished_;
    }
  }

  void serve(int index) {
    const auto wanted = [&] { return unclaimed_ > 0 && index < helpers_; };
    for (;;) {
      const auto deadline = std::chrono::steady_clock::now() + kSpinTime;
      while (!wanted() && std::chrono::steady_clock::now() < deadline) {
      }
      if (!wanted()) {
        std::unique_lock<std::mutex> lock(sleep_);
        ++sleepers_;
        wake_.wait(lock, wanted);
        --sleepers_;
      }
      work();
    }
  }

  std::mutex owner_, sleep_;
  std::condition_variable wake_;
  const std::function<void(Size)>* task_ = nullptr;
  Size count_ = 0;
  int workers_ = 0;
  std::atomic<Size> unclaimed_{0}, unfinished_{0};
  std::atomic<int> helpers_{0}, sleepers_{0};
};

// What `#pragma omp parallel` compiles to. GNU's, LLVM's and Intel's runtimes all export it.
using OpenMpParallel = void (*)(void (*)(void*), void*, unsigned threads, unsigned flags);
OpenMpParallel openmp = reinterpret_cast<OpenMpParallel>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));

// Never destroyed, because its workers outlive main. A forked child has no workers, so it gets a new pool.
Pool* pool = [] {
  pthread_atfork(nullptr, nullptr, [] { pool = new Pool, openmp = nullptr; });
  return new Pool;
}();

void run_with_openmp(Size count, int threads, const std::function<void(Size)>& task) {
  std::atomic<Size> next{0};
  auto work = [&] {
    for (Size index = next++; index < count; index = next++) task(index);
  };
  openmp([](void* self) { (*static_cast<decltype(work)*>(self))(); }, &work, threads, 0);
}

}  // namespace

void parallel_for(Size count, int threads, const std::function<void(Size)>& task) {
  if (threads > 1 && count > 1) {
    if (openmp) return run_with_openmp(count, threads, task);
    if (pool->try_run(count, threads, task)) return;
  }
  for (Size index = 0; index < count; ++index) task(index);
}

}  // namespace tabconv
