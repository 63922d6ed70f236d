// A symmetric band of dense blocks, as _engine/banded/blocks.py defines it, solved as L D L' without pivoting.
#pragma once

#include <cmath>
#include <limits>

#include "batch.h"

namespace jaxbsw {

// The operands are the right-hand side, and either the blocks or their three factors: left, right and scales. The
// results are the solution and the least pivot.
inline bool BlocksFit(const Call& call) {
  const auto& arrays = call.arrays;
  if ((arrays.size() != 4 && arrays.size() != 6) || !arrays[0].rows() || !arrays[1].rows()) return false;
  const Index size = arrays[0].rows(), count = arrays[0].columns();
  if (!arrays.end()[-2].is(size, count) || !arrays.back().is(1, 1)) return false;
  if (arrays.size() == 4) return arrays[1].is(arrays[1].rows() / (size * size) * size * size, count);
  const Index taps = arrays[2].rows() / size, shifts = arrays[3].rows();
  return taps && shifts && arrays[1].is(size * (taps + shifts - 1), count) && arrays[2].is(size * taps, count) &&
         arrays[3].is(shifts, count);
}

// The blocks of one system, for a vector's worth of columns at a time: copied, or multiplied out from their factors.
template <typename T, int Bytes>
class BlockTile {
 public:
  using V = Vectors<T, Bytes>;

  explicit BlockTile(const Call& call)
      : call_(call),
        factored_(call.arrays.size() == 6),
        size_(call.arrays[0].rows()),
        shifts_(factored_ ? call.arrays[3].rows() : call.arrays[1].rows() / (size_ * size_)),
        taps_(factored_ ? call.arrays[2].rows() / size_ : 0),
        entries_(size_ * shifts_ * size_ * V::kLanes),
        left_(size_ * (taps_ + shifts_) * V::kLanes),
        right_(size_ * taps_ * (shifts_ + V::kLanes)) {}

  Index width() const { return shifts_ * size_; }

  // The entries of row a of block k lie a vector apart.
  JAXBSW_INLINE const T* Row(Index a, Index k) const { return &entries_[a * width() * V::kLanes + k % V::kLanes]; }

  JAXBSW_INLINE void Fetch(Index entry, Index first) {
    if (factored_) return Multiply(entry, first);
    const Matrix<T> blocks = call_.At<T>(1, entry);
    for (Index a = 0, row = 0; a < size_; ++a) {
      for (Index b = 0; b < size_; ++b) {
        for (Index t = 0; t < shifts_; ++t) V::Store(Place(a, b, t), Columns(blocks, row++, first));
      }
    }
  }

 private:
  JAXBSW_INLINE T* Place(Index a, Index b, Index t) { return &entries_[((a * shifts_ + t) * size_ + b) * V::kLanes]; }

  static JAXBSW_INLINE typename V::Vector Columns(const Matrix<T>& matrix, Index row, Index first) {
    if (first + V::kLanes <= matrix.columns) return V::Load(matrix[row] + first);
    typename V::Vector found{};
    for (Index k = 0; first + k < matrix.columns; ++k) found[k] = matrix[row][first + k];
    return found;
  }

  JAXBSW_INLINE void Multiply(Index entry, Index first) {
    const Matrix<T> left = call_.At<T>(1, entry), right = call_.At<T>(2, entry), scales = call_.At<T>(3, entry);
    const Index pitch = shifts_ + V::kLanes;
    for (Index row = 0; row < left.rows; ++row) V::Store(&left_[row * V::kLanes], Columns(left, row, first));
    for (Index row = 0; row < right.rows; ++row)
      Gather<1>(right[row], right.columns, first, pitch, &right_[row * pitch]);
    for (Index t = 0; t < shifts_; ++t) {
      const typename V::Vector scale = Columns(scales, t, first);
      for (Index a = 0; a < size_; ++a) {
        const T* const own = &left_[(a * (taps_ + shifts_ - 1) + t) * V::kLanes];
        for (Index b = 0; b < size_; ++b) {
          const T* const theirs = &right_[b * taps_ * pitch + t];
          typename V::Vector sum{};
          for (Index j = 0; j < taps_; ++j) sum += V::Load(own + j * V::kLanes) * V::Load(theirs + j * pitch);
          V::Store(Place(a, b, t), scale * sum);
        }
      }
    }
  }

  const Call& call_;
  const bool factored_;
  const Index size_, shifts_, taps_;
  std::vector<T> entries_, left_, right_;
};

// Each row of D L' is kept between zeros, so that all rows have the same columns in one aligned vector. A *panel* of a
// few rows then shares every load of an earlier row.
template <typename T, int Bytes>
class Blocks {
 public:
  static JAXBSW_INLINE void Run(const Share& share) {
    Blocks work(share.call);
    for (Index entry = share.first; entry < share.stop; ++entry) work.Solve(entry);
  }

 private:
  using V = Vectors<T, Bytes>;
  using Vector = typename V::Vector;
  static constexpr Index kPanel = 4, kVectors = 2, kRun = kVectors * V::kLanes;

  static Index Below(Index column) { return column / V::kLanes * V::kLanes; }

  explicit Blocks(const Call& call)
      : call_(call),
        tile_(call),
        size_(call.arrays[0].rows()),
        count_(call.arrays[0].columns()),
        width_(tile_.width()),
        pitch_(Below(width_ + 2 * kPanel + 2 * V::kLanes + kRun)),
        memory_((size_ * count_ + kPanel + 1) * (pitch_ + 1) + 3 * V::kLanes),
        inverses_(size_ * count_ + kPanel),
        values_(size_ * count_ + kPanel + pitch_),
        factors_(kPanel * width_) {
    upper_ = memory_.data() + -reinterpret_cast<std::uintptr_t>(memory_.data()) % Bytes / sizeof(T);
  }

  // It is indexed by the column. Its `pitch_` entries begin at `First(i)`.
  JAXBSW_INLINE T* Row(Index i) const { return upper_ + i * pitch_; }
  static Index First(Index i) { return Below(i / kPanel * kPanel); }

  // Row i from its diagonal on, with the rules of `solve_positive` for that.
  JAXBSW_INLINE void Read(Index entry, Index i, Index unknowns) {
    T* const row = Row(i);
    for (Index column = First(i); column < First(i) + pitch_; column += V::kLanes) V::Store(row + column, Vector{});
    const Index k = i / size_, a = i - k * size_, stop = i < unknowns ? std::min(width_, unknowns - k * size_) : 0;
    if (stop && !a && k % V::kLanes == 0) tile_.Fetch(entry, k);
    const T* const entries = tile_.Row(a, k);
    for (Index j = a; j < stop; ++j) row[k * size_ + j] = entries[j * V::kLanes];
    row[i] = row[i] == 0 ? 1 : row[i] * (1 + 8 * std::numeric_limits<T>::epsilon());
  }

  // Take the rows before a panel off it. What this leaves below the diagonal is never read as a factor.
  JAXBSW_INLINE void Eliminate(Index panel) {
    const Index earliest = std::max<Index>(panel - width_ + 1, 0);
    for (Index j = earliest; j < panel; ++j) {
      const T *const entries = Row(j) + panel, inverse = inverses_[j];
      T* __restrict const factors = &factors_[(j - earliest) * kPanel];
      JAXBSW_UNROLLED for (Index r = 0; r < kPanel; ++r) factors[r] = entries[r] * inverse;
    }
    for (Index column = First(panel); column < panel + width_ - 1; column += kRun) {
      Vector sums[kPanel][kVectors];
      Each([&](Index r, Index v) JAXBSW_LAMBDA { sums[r][v] = V::Load(Row(panel + r) + column + v * V::kLanes); });
      for (Index j = std::max(earliest, column - width_ + 1); j < panel; ++j) {
        const T* const factors = &factors_[(j - earliest) * kPanel];
        Vector earlier[kVectors];
        JAXBSW_UNROLLED for (Index v = 0; v < kVectors; ++v) earlier[v] = V::Hold(Row(j) + column + v * V::kLanes);
        Each([&](Index r, Index v) JAXBSW_LAMBDA { sums[r][v] -= factors[r] * earlier[v]; });
      }
      Each([&](Index r, Index v) JAXBSW_LAMBDA { V::Store(Row(panel + r) + column + v * V::kLanes, sums[r][v]); });
    }
  }

  template <typename Visit>
  static JAXBSW_INLINE void Each(Visit visit) {
    JAXBSW_UNROLLED for (Index r = 0; r < kPanel; ++r) {
      JAXBSW_UNROLLED for (Index v = 0; v < kVectors; ++v) visit(r, v);
    }
  }

  JAXBSW_INLINE void Subtract(T* from, T factor, Index i) const {
    for (Index column = Below(i); column < i + width_; column += V::kLanes) {
      V::Store(from + column, V::Load(from + column) - factor * V::Load(Row(i) + column));
    }
  }

  // Take row i off the rest of its panel and off the right-hand side. It keeps what lies beyond its pivot.
  JAXBSW_INLINE T Finish(Index i, Index stop) {
    T* const row = Row(i);
    const T pivot = row[i], inverse = inverses_[i] = 1 / pivot;
    Vector column;
    for (Index lane = 0; lane < V::kLanes; ++lane) column[lane] = lane;
    V::Store(row + Below(i), column > T(i - Below(i)) ? V::Load(row + Below(i)) : Vector{});
    for (Index later = i + 1; later < stop; ++later) Subtract(Row(later), row[later] * inverse, i);
    Subtract(values_.data(), values_[i] * inverse, i);
    return pivot;
  }

  JAXBSW_INLINE T Known(Index i) const {
    Vector products{};
    for (Index column = Below(i + width_ - 1); column >= Below(i); column -= V::kLanes) {
      products += V::Load(Row(i) + column) * V::Load(&values_[column]);
    }
    T total = 0;
    for (Index lane = 0; lane < V::kLanes; ++lane) total += products[lane];
    return total;
  }

  JAXBSW_INLINE void Solve(Index entry) {
    // In a loop over levels, and in a batch of grids, many blocks are padding.
    const Index live = UsedColumns(call_.At<T>(1, entry)), unknowns = size_ * live, results = call_.arrays.size() - 2;
    const Matrix<T> sides = call_.At<T>(0, entry), found = call_.At<T>(results, entry);
    std::fill(values_.begin() + unknowns, values_.end(), 0);
    for (Index a = 0; a < size_; ++a) {
      for (Index k = 0; k < live; ++k) values_[k * size_ + a] = sides[a][k];
    }
    T least = 1;
    for (Index panel = 0; panel < unknowns; panel += kPanel) {
      for (Index i = panel; i < panel + kPanel; ++i) Read(entry, i, unknowns);
      Eliminate(panel);
      for (Index i = panel; i < panel + kPanel; ++i) {
        const T pivot = Finish(i, panel + kPanel);
        if (pivot < least || std::isnan(pivot)) least = pivot;
      }
    }
    for (Index i = unknowns - 1; i >= 0; --i) values_[i] = (values_[i] - Known(i)) * inverses_[i];
    for (Index a = 0; a < size_; ++a) {
      for (Index k = 0; k < count_; ++k) found[a][k] = k < live ? values_[k * size_ + a] : sides[a][k];
    }
    *call_.At<T>(results + 1, entry).data = least;
  }

  const Call& call_;
  BlockTile<T, Bytes> tile_;
  const Index size_, count_, width_, pitch_;
  std::vector<T> memory_, inverses_, values_, factors_;
  T* upper_;
};

}  // namespace jaxbsw
