// Gaussian elimination of a band without pivoting, as `by_rows` in _engine/banded/elimination.py defines it.
#pragma once

#include "batch.h"

namespace jaxbsw {

// The arrays are the band and the right-hand sides, and then the solutions and the pivots.
inline bool EliminationFits(const Call& call) {
  const auto& arrays = call.arrays;
  if (arrays.size() != 4 || arrays[0].rows() % 2 == 0 || !arrays[0].columns()) return false;
  return arrays[1].rows() == arrays[0].columns() && arrays[2].is(arrays[1].rows(), arrays[1].columns()) &&
         arrays[3].is(1, arrays[0].columns());
}

template <typename T, int Bytes>
struct Elimination {
  static JAXBSW_INLINE void Subtract(T* __restrict from, T factor, const T* __restrict row, Index count) {
    for (Index k = 0; k < count; ++k) from[k] -= factor * row[k];
  }

  static JAXBSW_INLINE void Run(const Share& share) {
    const Index taps = share.call.arrays[0].rows(), size = share.call.arrays[0].columns(), reach = taps / 2;
    // What is left of each row from its diagonal on, and the row that is being worked on.
    std::vector<T> upper(size * (reach + 1)), row(taps);
    for (Index entry = share.first; entry < share.stop; ++entry) {
      const Matrix<T> band = share.call.At<T>(0, entry), sides = share.call.At<T>(1, entry);
      const Matrix<T> found = share.call.At<T>(2, entry), pivots = share.call.At<T>(3, entry);
      for (Index i = 0; i < size; ++i) {
        for (Index t = 0; t < taps; ++t) row[t] = band[t][i];
        std::copy_n(sides[i], sides.columns, found[i]);
        for (Index t = std::max<Index>(reach - i, 0); t < reach; ++t) {
          const T* earlier = &upper[(i + t - reach) * (reach + 1)];
          const T factor = row[t] / earlier[0];
          Subtract(&row[t + 1], factor, earlier + 1, reach);
          Subtract(found[i], factor, found[i + t - reach], found.columns);
        }
        std::copy_n(&row[reach], reach + 1, &upper[i * (reach + 1)]);
        pivots[0][i] = row[reach];
      }
      for (Index i = size - 1; i >= 0; --i) {
        const T* own = &upper[i * (reach + 1)];
        for (Index t = 1; t <= reach && i + t < size; ++t) Subtract(found[i], own[t], found[i + t], found.columns);
        for (Index k = 0; k < found.columns; ++k) found[i][k] /= own[0];
      }
    }
  }
};

}  // namespace jaxbsw
