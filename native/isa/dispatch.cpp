#include "isa/dispatch.h"

#include "errors.h"

namespace tabconv {

const std::vector<const Kernels*>& supported_kernels() {
  static const auto supported = [] {
    std::vector<const Kernels*> found;
#ifdef TABCONV_HAS_AVX512
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl"))
      found.push_back(__builtin_cpu_supports("avx512vnni") ? &kAvx512Vnni : &kAvx512);
#endif
#ifdef TABCONV_HAS_AVX2
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) found.push_back(&kAvx2);
#elif defined(TABCONV_HAS_NEON)
    found.push_back(&kNeon);
#endif
    found.push_back(&kGeneric);
    return found;
  }();
  return supported;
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
