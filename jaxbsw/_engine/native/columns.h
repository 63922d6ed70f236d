// Routines that treat each column by itself. Each has its definition in the Python file that its comment names.
#pragma once

#include "batch.h"

namespace jaxbsw {

inline bool OneWidth(const Call& call) {
  const auto alike = [&](const Strided& array) { return array.columns() == call.arrays[0].columns(); };
  return std::all_of(call.arrays.begin(), call.arrays.end(), alike);
}

// columns.py. The word of each operand is the row of the result on which its first row lies.
inline bool OverlayFits(const Call& call) { return OneWidth(call) && call.words.size() + 1 == call.arrays.size(); }

template <typename T, int Bytes>
struct Overlay {
  static JAXBSW_INLINE void Run(const Share& share) {
    const auto& words = share.call.words;
    for (Index entry = share.first; entry < share.stop; ++entry) {
      const Matrix<T> sum = share.call.At<T>(words.size(), entry);
      for (Index row = 0; row < sum.rows; ++row) std::fill_n(sum[row], sum.columns, 0);
      for (std::size_t i = 0; i < words.size(); ++i) {
        const Matrix<T> part = share.call.At<T>(i, entry);
        for (Index row = std::max<Index>(words[i], 0); row < std::min(words[i] + part.rows, sum.rows); ++row) {
          const T* __restrict from = part[row - words[i]];
          T* __restrict to = sum[row];
          for (Index k = 0; k < sum.columns; ++k) to[k] += from[k];
        }
      }
    }
  }
};

// columns.py. The operands are the matrices and the vectors, and the word says if the matrices are transposed.
inline bool MatvecFits(const Call& call) {
  const auto& arrays = call.arrays;
  if (arrays.size() != 3 || call.words.size() != 1 || !OneWidth(call)) return false;
  return arrays[0].rows() == arrays[1].rows() * arrays[2].rows();
}

template <typename T, int Bytes>
struct Matvec {
  static JAXBSW_INLINE void Run(const Share& share) {
    for (Index entry = share.first; entry < share.stop; ++entry) {
      const Matrix<T> matrices = share.call.At<T>(0, entry), vectors = share.call.At<T>(1, entry);
      const Matrix<T> found = share.call.At<T>(2, entry);
      for (Index i = 0; i < found.rows; ++i) {
        T* __restrict to = found[i];
        std::fill_n(to, found.columns, 0);
        for (Index j = 0; j < vectors.rows; ++j) {
          const T* __restrict weights = matrices[share.call.words[0] ? j * found.rows + i : i * vectors.rows + j];
          const T* __restrict from = vectors[j];
          for (Index k = 0; k < found.columns; ++k) to[k] += weights[k] * from[k];
        }
      }
    }
  }
};

}  // namespace jaxbsw
