// The moments of each row's neighbours about the row's own centre, as _design/recentring.py defines them.
#pragma once

#include "batch.h"

namespace jaxbsw {

// The operands are the moments, the shifts, and perhaps weights with which to add up the neighbours. The words are the
// first column and the stride.
inline bool RecentreFits(const Call& call) {
  const auto& arrays = call.arrays;
  if (call.words.size() != 2 || (call.words[1] != 1 && call.words[1] != 2) || arrays.size() < 3) return false;
  const Index count = arrays[0].rows(), taps = arrays[1].rows(), rows = arrays[1].columns();
  if (arrays.size() == 3) return arrays[2].is(count * taps, rows);
  return arrays.size() == 4 && arrays[2].is(taps, rows) && arrays[3].is(count, rows);
}

template <typename T, int Bytes>
struct Recentre {
  static constexpr Index kTile = 256;

  static JAXBSW_INLINE void AddProduct(T* __restrict to, const T* __restrict a, const T* __restrict b, Index size) {
    for (Index k = 0; k < size; ++k) to[k] += a[k] * b[k];
  }

  // Horner's rule for all degrees at once builds Pascal's triangle.
  static JAXBSW_INLINE void Move(const Matrix<T>& moments, Index first, Index stride, const T* shifts,
                                 const Matrix<T>& to) {
    for (Index q = 0; q < to.rows; ++q) {
      if (stride == 1) Gather<1>(moments[q], moments.columns, first, to.columns, to[q]);
      if (stride == 2) Gather<2>(moments[q], moments.columns, first, to.columns, to[q]);
    }
    for (Index lowest = 1; lowest < to.rows; ++lowest) {
      for (Index q = to.rows - 1; q >= lowest; --q) AddProduct(to[q], shifts, to[q - 1], to.columns);
    }
  }

  static JAXBSW_INLINE void Run(const Share& share) {
    const Call& call = share.call;
    const Index start = call.words[0], stride = call.words[1], count = call.arrays[0].rows();
    const bool summed = call.arrays.size() == 4;
    std::vector<T> tile(count * kTile);
    for (Index entry = share.first; entry < share.stop; ++entry) {
      const Matrix<T> moments = call.At<T>(0, entry), shifts = call.At<T>(1, entry);
      const Matrix<T> weights = call.At<T>(2, entry), found = call.At<T>(2 + summed, entry);
      for (Index k = 0; k < found.columns; k += kTile) {
        const Index size = std::min(kTile, found.columns - k);
        for (Index q = 0; summed && q < count; ++q) std::fill_n(found[q] + k, size, 0);
        for (Index t = 0; t < shifts.rows; ++t) {
          const Matrix<T> moved{summed ? tile.data() : found[t] + k, count, size,
                                summed ? kTile : shifts.rows * found.pitch};
          Move(moments, start + t + stride * k, stride, shifts[t] + k, moved);
          for (Index q = 0; summed && q < count; ++q) AddProduct(found[q] + k, weights[t] + k, moved[q], size);
        }
      }
    }
  }
};

}  // namespace jaxbsw
