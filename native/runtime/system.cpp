#include "runtime/system.h"

#include <sys/stat.h>

#include <algorithm>
#include <cerrno>
#include <cmath>
#include <cstring>
#include <fstream>
#include <mutex>
#include <new>
#include <string>
#include <thread>

#ifdef _WIN32
#ifndef NOMINMAX
#define NOMINMAX
#endif
#define WIN32_LEAN_AND_MEAN
#include <windows.h>
#else
#include <dlfcn.h>
#include <pthread.h>
#include <sched.h>
#include <sys/mman.h>
#include <unistd.h>
#endif
#ifdef __linux__
#include <sys/syscall.h>
#endif

namespace tabconv {
namespace {

std::mutex* const mutexes = [] {
  constexpr int kCount = static_cast<int>(Guarded::kCount);
#ifndef _WIN32
  const auto unlock = [] { std::for_each_n(mutexes, kCount, [](std::mutex& x) { x.unlock(); }); };
  pthread_atfork([] { std::for_each_n(mutexes, kCount, [](std::mutex& x) { x.lock(); }); }, unlock, unlock);
#endif
  return new std::mutex[kCount];
}();

int forks = (after_each_fork([] { ++forks; }), 0);

#ifdef __linux__

// The first two numbers of a file, or 0 for each that it lacks.
std::pair<double, double> numbers_in(const std::string& path) {
  double first = 0, second = 0;
  std::ifstream(path) >> first >> second;
  return {first, second};
}

// In cores. Each group above the process's own binds it too, and a container may see its own as the top.
double cpu_quota(const std::string& root) {
  double least = INT32_MAX;
  std::ifstream groups(root + "/proc/self/cgroup");
  for (std::string id, controllers, group;
       std::getline(groups, id, ':') && std::getline(groups, controllers, ':') && std::getline(groups, group);) {
    if (!controllers.empty() && ("," + controllers + ",").find(",cpu,") == std::string::npos) continue;
    const std::string top = root + "/sys/fs/cgroup" + (controllers.empty() ? "" : "/cpu");
    for (std::size_t end = group.size(); end != std::string::npos; end = end ? group.rfind('/', end - 1) : -1) {
      const std::string folder = top + group.substr(0, end);
      const auto [quota, period] = controllers.empty() ? numbers_in(folder + "/cpu.max")
                                                       : std::pair(numbers_in(folder + "/cpu.cfs_quota_us").first,
                                                                   numbers_in(folder + "/cpu.cfs_period_us").first);
      if (quota > 0 && period > 0) least = std::min(least, quota / period);
    }
  }
  return least;
}

#endif

}  // namespace

std::shared_ptr<uint8_t> zeroed_memory(Size bytes, [[maybe_unused]] bool on_huge_pages) {
  if (bytes > PTRDIFF_MAX - 2 * kHugePage) throw std::bad_alloc();            // with 32-bit addresses it would wrap
#if defined(__linux__) && !defined(FUZZING_BUILD_MODE_UNSAFE_FOR_PRODUCTION)  // a sanitizer cannot guard these
  if (on_huge_pages) {
    const Size size = rounded_up(bytes, kHugePage) + kHugePage;
    void* const whole = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (whole == MAP_FAILED) throw std::bad_alloc();
    uint8_t* const start = static_cast<uint8_t*>(whole) + -reinterpret_cast<uintptr_t>(whole) % kHugePage;
    madvise(start, size - kHugePage, MADV_HUGEPAGE);
    return {start, [=](uint8_t*) { munmap(whole, size); }};
  }
#endif
  constexpr std::align_val_t kAlignment{kCacheLine};
  void* const memory = std::memset(operator new(bytes, kAlignment), 0, bytes);
  return {static_cast<uint8_t*>(memory), [=](uint8_t* start) { operator delete(start, kAlignment); }};
}

Lock::Lock(Guarded purpose) : purpose_(purpose) { mutexes[static_cast<int>(purpose_)].lock(); }

Lock::~Lock() { mutexes[static_cast<int>(purpose_)].unlock(); }

int fork_depth() { return forks; }

int usable_cores([[maybe_unused]] const std::string& root) {
#ifdef __linux__
  if (cpu_set_t cores; sched_getaffinity(0, sizeof cores, &cores) == 0)
    return int(std::min<double>(CPU_COUNT(&cores), std::ceil(cpu_quota(root))));
#endif
  return std::max<int>(std::thread::hardware_concurrency(), 1);
}

bool ask_for_amx() {
#if defined(__linux__) && defined(__x86_64__)
  constexpr int kRequestPermission = 0x1023, kTileData = 18;  // older headers have no names for them
  return syscall(SYS_arch_prctl, kRequestPermission, kTileData) == 0;
#else
  return false;
#endif
}

#ifdef _WIN32

void after_each_fork(void (*)()) {}

void* loaded_function(const char*) { return nullptr; }

std::FILE* open_file(const char* path, Size& bytes) {
  std::wstring wide(std::strlen(path) + 1, 0);
  MultiByteToWideChar(CP_UTF8, 0, path, -1, wide.data(), int(wide.size()));
  struct _stat64 facts;
  if (_wstat64(wide.c_str(), &facts)) return nullptr;
  if (!(facts.st_mode & _S_IFREG)) return errno = facts.st_mode & _S_IFDIR ? EISDIR : EINVAL, nullptr;
  return bytes = facts.st_size, _wfopen(wide.c_str(), L"rb");
}

#else

void after_each_fork(void (*in_the_child)()) { pthread_atfork(nullptr, nullptr, in_the_child); }

void* loaded_function(const char* name) { return dlsym(RTLD_DEFAULT, name); }

std::FILE* open_file(const char* path, Size& bytes) {
  struct stat facts;
  if (stat(path, &facts)) return nullptr;
  if (!S_ISREG(facts.st_mode)) return errno = S_ISDIR(facts.st_mode) ? EISDIR : ESPIPE, nullptr;
  return bytes = facts.st_size, std::fopen(path, "rb");
}

#endif

}  // namespace tabconv
