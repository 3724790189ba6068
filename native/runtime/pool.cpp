#include "runtime/pool.h"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdlib>
#include <exception>
#include <memory>
#include <mutex>
#include <system_error>
#include <thread>

#include "runtime/step.h"
#include "runtime/system.h"

namespace tabconv {
namespace {

// Long enough to bridge the gap between two kernels.
constexpr std::chrono::microseconds kSpinTime{100};

template <typename Condition>
bool spin_until(Condition holds) {
  if (holds()) return true;
  const auto deadline = std::chrono::steady_clock::now() + kSpinTime;
  while (std::chrono::steady_clock::now() < deadline)
    if (holds()) return true;
  return false;
}

template <typename Condition>
void wait_until(Condition holds) {
  if (!spin_until(holds))
    while (!holds()) std::this_thread::yield();
}

// Each thread does its own run of a stage's tasks, the same in every call, so their data is in its cache.
// Then it helps the others: no thread is ever waited for unless it has claimed a task.
class Stages {
 public:
  Stages(const std::vector<Size>& counts, int threads, const StageTask& task)
      : counts_(counts), threads_(threads), task_(task), counters_(new Counter[counts.size() * (threads + 1)]) {}

  void join(int thread) {
    if (thread >= threads_) return;
    for (size_t stage = 0; stage < counts_.size(); ++stage) {
      Counter *const claimed = &counters_[stage * (threads_ + 1)], &finished = claimed[threads_];
      const Size count = counts_[stage], runs = std::min<Size>(threads_, count);
      Size done = 0;
      for (Size turn = 0; turn < runs && thread < runs; ++turn) {
        const Size run = (thread + turn) % runs, first = count * run / runs, length = count * (run + 1) / runs - first;
        while (claimed[run].value < length)
          if (const Size index = claimed[run].value++; index < length) attempt(stage, first + index), ++done;
      }
      if (done) finished.value += done;
      wait_until([&] { return finished.value == count; });
    }
  }

  // Once all threads have left.
  void rethrow() const {
    if (failed_) std::rethrow_exception(failure_);
  }

 private:
  void attempt(size_t stage, Size index) {
    try {
      if (!failed_.load(std::memory_order_relaxed)) task_(stage, index);
    } catch (...) {
      if (!failed_.exchange(true)) failure_ = std::current_exception();
    }
  }

  struct alignas(64) Counter {
    std::atomic<Size> value{0};
  };

  const std::vector<Size>& counts_;
  const int threads_;
  const StageTask& task_;
  const std::unique_ptr<Counter[]> counters_;
  std::atomic<bool> failed_{false};
  std::exception_ptr failure_;
};

// A thread's first exception and its first thread-local variable allocate, and the C library ends the process if that
// fails. So both are done now, if there is room.
bool prepare_thread() {
  void* volatile room = std::malloc(1 << 20);
  if (!room) return false;
  std::free(room);
  volatile int prepared [[maybe_unused]] = std::uncaught_exceptions();
  try {
    return scratch(Scratch::kTotals, 1);
  } catch (const std::bad_alloc&) {
    return false;
  }
}

class Pool {
 public:
  // A caller that finds the pool in use does all the work itself.
  void run(Stages& work, int threads) {
    std::unique_lock<std::mutex> in_use(owner_, std::try_to_lock);
    if (!in_use) return work.join(0);
    while (workers_ < threads - 1 && start_worker()) ++workers_;  // or those that there are do all the work
    work_ = &work;
    ++round_;
    if (sleepers_ > 0) {
      std::lock_guard<std::mutex> lock(sleep_);
      wake_.notify_all();
    }
    work.join(0);
    work_ = nullptr;
    wait_until([&] { return inside_ == 0; });
  }

 private:
  bool start_worker() try {
    enum { kStarting, kReady, kFailed };
    std::atomic<int> state{kStarting};
    std::thread([this, &state, thread = workers_ + 1] {
      const bool is_ready = prepare_thread();
      state = is_ready ? kReady : kFailed;
      if (is_ready) serve(thread);
    }).detach();
    wait_until([&] { return state != kStarting; });
    return state == kReady;
  } catch (const std::system_error&) {
    return false;
  }

  void serve(int thread) {
    for (Size seen = 0;;) {
      const auto wanted = [&] { return round_ != seen; };
      if (!spin_until(wanted)) {
        std::unique_lock<std::mutex> lock(sleep_);
        ++sleepers_;
        wake_.wait(lock, wanted);
        --sleepers_;
      }
      seen = round_;
      ++inside_;
      if (Stages* work = work_) work->join(thread);
      --inside_;
    }
  }

  std::mutex owner_, sleep_;
  std::condition_variable wake_;
  int workers_ = 0;
  std::atomic<Stages*> work_{nullptr};
  std::atomic<Size> round_{0};
  std::atomic<int> inside_{0}, sleepers_{0};
};

// What `#pragma omp parallel` compiles to. GNU's, LLVM's and Intel's runtimes all export it.
using OpenMpParallel = void (*)(void (*)(void*), void*, unsigned threads, unsigned flags);
std::atomic<OpenMpParallel> openmp;
int (*openmp_thread)();
bool forked;

// Never destroyed, because its workers outlive main. A forked child has no workers, so it gets a new pool.
Pool* pool = [] {
  after_each_fork([] { pool = new Pool, openmp = nullptr, forked = true; });
  return new Pool;
}();

}  // namespace

void borrow_openmp_threads() {
  if (forked || openmp) return;
  openmp_thread = reinterpret_cast<int (*)()>(loaded_function("omp_get_thread_num"));
  if (openmp_thread) openmp = reinterpret_cast<OpenMpParallel>(loaded_function("GOMP_parallel"));
}

void parallel_stages(const std::vector<Size>& counts, int threads, const StageTask& task) {
  if (threads > 1 && std::any_of(counts.begin(), counts.end(), [](Size count) { return count > 1; })) {
    Stages work(counts, threads, task);
    if (const OpenMpParallel parallel = openmp)
      parallel([](void* shared) { static_cast<Stages*>(shared)->join(openmp_thread()); }, &work, threads, 0);
    else pool->run(work, threads);
    return work.rethrow();
  }
  for (size_t stage = 0; stage < counts.size(); ++stage)
    for (Size index = 0; index < counts[stage]; ++index) task(stage, index);
}

}  // namespace tabconv
