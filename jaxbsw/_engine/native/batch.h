// The arrays of one call of a routine: matrices, behind batch axes that broadcast. _engine/backend/routines.py
// describes it.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "vectors.h"

namespace jaxbsw {

template <typename T>
struct Matrix {
  T* data;
  Index rows, columns, pitch;

  T* operator[](Index row) const { return data + row * pitch; }
};

// Strides count entries. That of the last axis is 1.
struct Strided {
  void* data;
  std::vector<Index> shape, strides;

  Index rows() const { return shape.end()[-2]; }
  Index columns() const { return shape.back(); }
  bool is(Index height, Index width) const { return rows() == height && columns() == width; }
};

// The `arrays` are the operands and then the results. All have as many axes, and the last has the whole batch.
struct Call {
  std::vector<Index> words;
  std::vector<Strided> arrays;

  Index entries() const {
    Index count = 1;
    for (auto size = arrays.back().shape.begin(); size + 2 < arrays.back().shape.end(); ++size) count *= *size;
    return count;
  }

  bool Broadcasts() const {
    const std::vector<Index>& whole = arrays.back().shape;
    for (const Strided& array : arrays) {
      if (array.shape.size() != whole.size() || whole.size() < 2) return false;
      for (std::size_t axis = 0; axis + 2 < whole.size(); ++axis) {
        if (array.shape[axis] != whole[axis] && array.shape[axis] != 1) return false;
      }
    }
    return true;
  }

  template <typename T>
  Matrix<T> At(Index number, Index entry) const {
    const Strided& array = arrays[number];
    T* data = static_cast<T*>(array.data);
    for (Index axis = Index(array.shape.size()) - 3; axis >= 0; --axis) {
      const Index size = arrays.back().shape[axis];
      if (array.shape[axis] > 1) data += entry % size * array.strides[axis];
      entry /= size;
    }
    return {data, array.rows(), array.columns(), array.strides.end()[-2]};
  }
};

// The entries `first` .. `stop` - 1 of the batch.
struct Share {
  const Call& call;
  Index first, stop;
};

// The number of columns, less those at the end that hold only zeros. It looks at whole runs of them.
template <typename T>
JAXBSW_INLINE Index UsedColumns(const Matrix<T>& matrix) {
  constexpr Index kRun = 8;
  Index used = matrix.columns;
  for (; used >= kRun; used -= kRun) {
    T sizes[kRun] = {};
    for (Index row = 0; row < matrix.rows; ++row) {
      for (Index k = 0; k < kRun; ++k) sizes[k] += std::abs(matrix[row][used - kRun + k]);
    }
    for (Index k = kRun; k > 0; --k) {
      if (sizes[k - 1] != 0) return used - kRun + k;
    }
  }
  return used;
}

// Rounded down, also below zero.
inline Index Quotient(Index top, Index bottom) { return top / bottom - (top % bottom < 0); }

// Entry k of `to` becomes entry first + Step k of a row of `size`, or zero if there is none.
template <int Step, typename T>
JAXBSW_INLINE void Gather(const T* __restrict row, Index size, Index first, Index count, T* __restrict to) {
  const Index low = std::clamp<Index>(Quotient(Step - 1 - first, Step), 0, count);
  const Index high = std::clamp<Index>(Quotient(size - first + Step - 1, Step), low, count);
  for (Index k = 0; k < low; ++k) to[k] = 0;
  for (Index k = low; k < high; ++k) to[k] = row[first + Step * k];
  for (Index k = high; k < count; ++k) to[k] = 0;
}

}  // namespace jaxbsw
