// A symmetric band of dense blocks, as _engine/banded/blocks.py defines it, solved as L D L' without pivoting.
#pragma once

#include <cmath>
#include <limits>

#include "batch.h"

namespace jaxbsw {

// The arrays are the blocks and the right-hand side, and then the solution and the least pivot.
inline bool BlocksFit(const Call& call) {
  const auto& arrays = call.arrays;
  if (arrays.size() != 4 || !arrays[0].rows() || !arrays[1].rows()) return false;
  const Index size = arrays[1].rows(), count = arrays[1].columns();
  return arrays[0].is(arrays[0].rows() / (size * size) * size * size, count) && arrays[2].is(size, count) &&
         arrays[3].is(1, 1);
}

template <typename T, int Bytes>
class Blocks {
 public:
  static JAXBSW_INLINE void Run(const Share& share) {
    Blocks work(share.call);
    for (Index entry = share.first; entry < share.stop; ++entry) work.Solve(entry);
  }

 private:
  using V = Vectors<T, Bytes>;
  static constexpr Index kUnrolled = 4, kRun = kUnrolled * V::kLanes;

  explicit Blocks(const Call& call)
      : call_(call),
        size_(call.arrays[1].rows()),
        unknowns_(size_ * call.arrays[1].columns()),
        width_(call.arrays[0].rows() / size_),
        pitch_(width_ + kRun),
        upper_(unknowns_ * pitch_),
        inverses_(unknowns_),
        values_(unknowns_ + pitch_),
        factors_(width_) {}

  // Row i from its diagonal on, with the rules of `solve_positive` for that.
  JAXBSW_INLINE void Read(const Matrix<T>& blocks, Index i, T* row) const {
    const Index k = i / size_, a = i % size_, shifts = width_ / size_;
    for (Index t = 0; t < shifts; ++t) {
      for (Index b = t ? 0 : a; b < size_; ++b) row[t * size_ + b - a] = blocks[(a * size_ + b) * shifts + t][k];
    }
    std::fill(row + std::min(width_ - a, unknowns_ - i), row + pitch_, 0);
    row[0] = row[0] == 0 ? 1 : row[0] * (1 + 8 * std::numeric_limits<T>::epsilon());
  }

  // Take off the rows before it, a run of entries at a time. The zeros after each row make whole runs harmless.
  JAXBSW_INLINE void Eliminate(Index i, T* row) {
    const Index reach = std::min(i, width_ - 1);
    T value = values_[i];
    for (Index back = 1; back <= reach; ++back) {
      factors_[back] = row[back - back * pitch_] * inverses_[i - back];
      value -= factors_[back] * values_[i - back];
    }
    values_[i] = value;
    for (Index first = 0; first < width_; first += kRun) {
      typename V::Vector run[kUnrolled];
      JAXBSW_UNROLLED for (Index v = 0; v < kUnrolled; ++v) run[v] = V::Load(row + first + v * V::kLanes);
      for (Index back = std::min(reach, width_ - 1 - first); back > 0; --back) {
        const T* earlier = row + first + back - back * pitch_;
        JAXBSW_UNROLLED for (Index v = 0; v < kUnrolled; ++v) run[v] -=
            factors_[back] * V::Load(earlier + v * V::kLanes);
      }
      JAXBSW_UNROLLED for (Index v = 0; v < kUnrolled; ++v) V::Store(row + first + v * V::kLanes, run[v]);
    }
  }

  JAXBSW_INLINE T Known(const T* row, const T* values) const {
    typename V::Vector products{};
    for (Index k = 1; k < width_; k += V::kLanes) products += V::Load(row + k) * V::Load(values + k);
    T total = 0;
    for (Index k = 0; k < V::kLanes; ++k) total += products[k];
    return total;
  }

  JAXBSW_INLINE void Solve(Index entry) {
    const Matrix<T> blocks = call_.At<T>(0, entry), sides = call_.At<T>(1, entry), found = call_.At<T>(2, entry);
    T least = 1;
    for (Index i = 0; i < unknowns_; ++i) {
      T* row = &upper_[i * pitch_];
      Read(blocks, i, row);
      values_[i] = sides[i % size_][i / size_];
      Eliminate(i, row);
      inverses_[i] = 1 / row[0];
      if (row[0] < least || std::isnan(row[0])) least = row[0];
    }
    for (Index i = unknowns_ - 1; i >= 0; --i) {
      values_[i] = (values_[i] - Known(&upper_[i * pitch_], &values_[i])) * inverses_[i];
      found[i % size_][i / size_] = values_[i];
    }
    *call_.At<T>(3, entry).data = least;
  }

  const Call& call_;
  const Index size_, unknowns_, width_, pitch_;
  std::vector<T> upper_, inverses_, values_, factors_;
};

}  // namespace jaxbsw
