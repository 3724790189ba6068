// Prints the table rows of 64 bytes that one core can read in a second, from tables of the given sizes in bytes.
// It reads nine rows at a random place, as the kernel does, and adds nothing up.
#include <algorithm>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <random>
#include <vector>

#include "runtime/system.h"

namespace {

constexpr int kRows = 9, kItemBytes = 64 * kRows, kAhead = 12;
typedef uint64_t Vector __attribute__((vector_size(__BIGGEST_ALIGNMENT__)));

template <bool kPrefetches>
double rows_in_a_second(const uint8_t* table, const std::vector<uint32_t>& offsets) {
  Vector seen[2] = {};
  const auto start = std::chrono::steady_clock::now();
  for (size_t i = 0; i + kAhead < offsets.size(); ++i) {
#pragma GCC unroll 36
    for (size_t byte = 0; byte < kItemBytes; byte += sizeof(Vector)) {
      if (kPrefetches && byte % 64 == 0) __builtin_prefetch(table + offsets[i + kAhead] + byte);
      seen[byte / sizeof(Vector) % 2] ^= *reinterpret_cast<const Vector*>(table + offsets[i] + byte);
    }
  }
  asm volatile("" : : "m"(seen[0]), "m"(seen[1]));
  return kRows * offsets.size() / std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

}  // namespace

int main(int count, char** sizes) {
  for (int i = 1; i < count; ++i) {
    const size_t bytes = std::atoll(sizes[i]);
    const auto table = tabconv::zeroed_memory(bytes, true);
    std::memset(table.get(), 1, bytes);
    std::mt19937 random;
    std::vector<uint32_t> offsets(1 << 20);
    for (uint32_t& offset : offsets) offset = random() % (bytes / kItemBytes) * kItemBytes;
    double best = 0;
    for (int turn = 0; turn < 5; ++turn)
      best =
          std::max({best, rows_in_a_second<false>(table.get(), offsets), rows_in_a_second<true>(table.get(), offsets)});
    std::printf("%.0f\n", best);
  }
}
