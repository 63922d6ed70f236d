// Code that is compiled for each width of vector, and the choice between those at run time.
#pragma once

#include <algorithm>

#include "program.h"

namespace jaxbsw {

// Instruction sets, narrowest first. The baseline is SSE2 on x86-64 and NEON on ARM.
enum Instructions { kBaseline, kAvx2, kAvx512 };

template <typename Code, typename Work>
void RunBaseline(const Work& work) {
  Code::Run(work);
}

#if defined(__x86_64__)
template <typename Code, typename Work>
__attribute__((target("avx2,fma"))) void RunAvx2(const Work& work) {
  Code::Run(work);
}

template <typename Code, typename Work>
__attribute__((target("avx512f,avx2,fma"))) void RunAvx512(const Work& work) {
  Code::Run(work);
}
#endif

inline int Widest() {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    return __builtin_cpu_supports("avx512f") ? kAvx512 : kAvx2;
  }
#endif
  return kBaseline;
}

template <typename Work>
struct Runner {
  void (*run)(const Work&);
  Index lanes;
};

// `Code` takes the type of an entry and the bytes of a vector.
template <template <typename, int> class Code, typename T, typename Work>
Runner<Work> RunnerFor([[maybe_unused]] Index wanted) {
#if defined(__x86_64__)
  wanted = std::min<Index>(wanted, Widest());
  if (wanted == kAvx512) return {RunAvx512<Code<T, 64>, Work>, 64 / sizeof(T)};
  if (wanted == kAvx2) return {RunAvx2<Code<T, 32>, Work>, 32 / sizeof(T)};
#endif
  return {RunBaseline<Code<T, 16>, Work>, 16 / sizeof(T)};
}

}  // namespace jaxbsw
