// The engine, compiled for each width of vector, and the choice between those at run time.
#pragma once

#include "engine.h"

namespace jaxbsw {

// Instruction sets, narrowest first. The baseline is SSE2 on x86-64 and NEON on ARM.
enum Instructions { kBaseline, kAvx2, kAvx512 };

template <typename T>
void RunBaseline(const Task<T>& task) {
  Engine<T, 16>::Run(task);
}

#if defined(__x86_64__)
template <typename T>
__attribute__((target("avx2,fma"))) void RunAvx2(const Task<T>& task) {
  Engine<T, 32>::Run(task);
}

template <typename T>
__attribute__((target("avx512f,avx2,fma"))) void RunAvx512(const Task<T>& task) {
  Engine<T, 64>::Run(task);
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

template <typename T>
struct Runner {
  void (*run)(const Task<T>&);
  Index lanes;
};

template <typename T>
Runner<T> RunnerFor([[maybe_unused]] Index wanted) {
#if defined(__x86_64__)
  wanted = std::min<Index>(wanted, Widest());
  if (wanted == kAvx512) return {RunAvx512<T>, Engine<T, 64>::kLanes};
  if (wanted == kAvx2) return {RunAvx2<T>, Engine<T, 32>::kLanes};
#endif
  return {RunBaseline<T>, Engine<T, 16>::kLanes};
}

}  // namespace jaxbsw
