#include "isa/dispatch.h"

#include "errors.h"
#include "runtime/system.h"

#ifdef TABCONV_HAS_AVX512
#include <cpuid.h>
#elif defined(TABCONV_HAS_NEON_DOT) && defined(__linux__)
#include <sys/auxv.h>
#endif

namespace tabconv {

const std::vector<const Kernels*>& supported_kernels() {
  static const auto supported = [] {
    std::vector<const Kernels*> found;
#ifdef TABCONV_HAS_AVX512
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl")) {
      static Kernels plain = kAvx512;  // "avx512" names the best of the two
      const Kernels& x = kAvx512Vnni;
      static const Kernels amx{"amx",   kAmxTarget, x.nearest_narrow, x.nearest_wide, x.grid,
                               x.signs, x.descend,  x.tabulate,       x.operations};
      if (has_amx()) found.push_back(&amx);
      if (__builtin_cpu_supports("avx512vnni")) found.push_back(&kAvx512Vnni), plain.name = "avx512_no_vnni";
      found.push_back(&plain);
    }
#endif
#ifdef TABCONV_HAS_AVX2
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
#ifdef TABCONV_HAS_AVX_VNNI
      // Most versions of Clang have no name for it.
      if (unsigned a, b, c, d; __get_cpuid_count(7, 1, &a, &b, &c, &d) && a & 1 << 4) found.push_back(&kAvxVnni);
#endif
      found.push_back(&kAvx2);
    }
#elif defined(TABCONV_HAS_NEON)
#if defined(TABCONV_HAS_NEON_DOT) && defined(__ARM_FEATURE_DOTPROD)  // as on all of Apple's
    found.push_back(&kNeonDot);
#elif defined(TABCONV_HAS_NEON_DOT) && defined(__linux__)
    if (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) found.push_back(&kNeonDot);
#endif
    found.push_back(&kNeon);
#endif
#ifdef __wasm__  // a module with an instruction that the browser lacks would not load, so each has only one set
    found.push_back(&kWasm);
#else
    found.push_back(&kGeneric);
#endif
    return found;
  }();
  return supported;
}

bool has_amx() {
#ifdef TABCONV_HAS_AMX
  constexpr unsigned kTilesAndInt8 = 3 << 24;
  static const bool has = [] {
    unsigned a, b, c, d;
    return __get_cpuid_count(7, 0, &a, &b, &c, &d) && (d & kTilesAndInt8) == kTilesAndInt8 && ask_for_amx();
  }();
  return has;
#else
  return false;
#endif
}

bool Target::has_wide_shuffle() const {
#ifdef __x86_64__
  return dot_product && vector_bytes == 64 && __builtin_cpu_supports("avx512vbmi");
#else
  return false;
#endif
}

const Kernels& kernels_named(const std::string& name) {
  std::string names;
  for (const Kernels* kernels : supported_kernels()) {
    if (name.empty() || name == kernels->name) return *kernels;
    names += std::string(names.empty() ? "" : ", ") + kernels->name;
  }
  throw Error(Fault::kArgument,
              "A session cannot run on the back end '" + name + "' here. Choose from: " + names + ".");
}

}  // namespace tabconv
