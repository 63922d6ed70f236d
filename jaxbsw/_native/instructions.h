// Tiles and strips, compiled for each width of vector, and the choice between those at run time.
#pragma once

#include "strip.h"
#include "tile.h"

namespace jaxbsw {

// Instruction sets, narrowest first. The baseline is SSE2 on x86-64 and NEON on ARM.
enum Instructions { kBaseline, kAvx2, kAvx512 };

template <template <typename, int> class Work, typename T>
void RunBaseline(const Tile<T>& tile) {
  Work<T, 16>::Run(tile);
}

#if defined(__x86_64__)
template <template <typename, int> class Work, typename T>
__attribute__((target("avx2,fma"))) void RunAvx2(const Tile<T>& tile) {
  Work<T, 32>::Run(tile);
}

template <template <typename, int> class Work, typename T>
__attribute__((target("avx512f,avx2,fma"))) void RunAvx512(const Tile<T>& tile) {
  Work<T, 64>::Run(tile);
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

template <template <typename, int> class Work, typename T>
auto Runner([[maybe_unused]] int wanted) -> void (*)(const Tile<T>&) {
#if defined(__x86_64__)
  if (std::min(wanted, Widest()) == kAvx512) return RunAvx512<Work, T>;
  if (std::min(wanted, Widest()) == kAvx2) return RunAvx2<Work, T>;
#endif
  return RunBaseline<Work, T>;
}

}  // namespace jaxbsw
