// All that differs between operating systems.
#pragma once

#include <cstdio>
#include <memory>
#include <string>

#include "basics.h"

namespace tabconv {

constexpr Size kHugePage = 2 << 20;

// Aligned to a cache line. Only Linux has huge pages to give. Throws std::bad_alloc.
std::shared_ptr<uint8_t> zeroed_memory(Size bytes, bool on_huge_pages);

enum class Guarded { kPackedWeights, kExecutables, kWorkspaces, kCount };

// One mutex in the process for each purpose. A fork waits for them, so that no child finds one taken for ever.
class Lock {
 public:
  explicit Lock(Guarded purpose);
  ~Lock();
  Lock(const Lock&) = delete;

 private:
  Guarded purpose_;
};

void after_each_fork(void (*in_the_child)());

// A function of some library that the process has loaded, or null.
void* loaded_function(const char* name);

// How many forks lie between the first process and this one.
int fork_depth();

// Those that the process may run on, within its control groups' quota of time. A test has its own `root` for their
// files.
int usable_cores(const std::string& root = "");

// Linux lets a process use AMX only once it has asked, since signals then need larger stacks. Elsewhere it is false.
bool ask_for_amx();

// For reading, by a name in UTF-8. Null, with errno set, if that fails or it is no regular file.
std::FILE* open_file(const char* path, Size& bytes);

}  // namespace tabconv
