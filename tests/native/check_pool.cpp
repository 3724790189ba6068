// The thread pool, for ThreadSanitizer. The tasks share plain memory, so only the pool's own ordering keeps them apart.
// With an argument the two stages are run as one, which is a race that the sanitizer must find.
#include <atomic>
#include <chrono>
#include <cstdio>
#include <numeric>
#include <stdexcept>
#include <thread>

#include "runtime/pool.h"

using namespace tabconv;

namespace {

constexpr Size kTasks = 24;
std::atomic<int> failures;

// Each task of the second stage reads all that the first has written.
void sum_in_two_stages(int threads, bool racing) {
  std::vector<Size> numbers(kTasks), sums(kTasks);
  const auto task = [&](size_t stage, Size index) {
    if (stage == 0) numbers[index] = index + 1;
    if (stage == 1 || racing) sums[index] = std::accumulate(numbers.begin(), numbers.end(), Size{0});
    std::this_thread::yield();
  };
  parallel_stages({kTasks, kTasks}, threads, task);
  for (const Size sum : sums) failures += sum != kTasks * (kTasks + 1) / 2;
}

void throw_in_a_task(int threads) {
  try {
    parallel_stages({kTasks, kTasks}, threads, [](size_t, Size index) {
      if (index % 5 == 4) throw std::runtime_error("a task failed");
    });
    ++failures;
  } catch (const std::runtime_error&) {
  }
}

void call(bool racing) {
  for (int round = 0; round < 100; ++round) {
    sum_in_two_stages(2 + round % 3, racing), throw_in_a_task(2 + round % 3);
    if (round % 10 == 0) std::this_thread::sleep_for(std::chrono::milliseconds(1));  // the workers fall asleep
  }
}

}  // namespace

int main(int arguments, char**) {
  std::thread rival(call, arguments > 1);  // two callers compete for the pool
  call(arguments > 1), rival.join();
  std::printf("%d failures\n", failures.load());
}
