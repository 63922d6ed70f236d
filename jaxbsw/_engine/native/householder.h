// Many small systems of constraints, as _design/householder.py defines them. Each lane of a vector has one system.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "batch.h"

namespace jaxbsw {

// The arrays are the rows, their values and the support, and then the frame and the targets.
inline bool HouseholderFits(const Call& call) {
  const auto& arrays = call.arrays;
  if (arrays.size() != 5 || !arrays[2].rows()) return false;
  const Index count = arrays[1].rows(), size = arrays[2].rows(), systems = arrays[2].columns();
  return arrays[0].is(count * size, systems) && arrays[1].is(count, systems) && arrays[4].is(count, systems) &&
         arrays[3].is(arrays[3].rows() / size * size, systems);
}

template <typename T, int Bytes>
class Householder {
 public:
  static JAXBSW_INLINE void Run(const Share& share) {
    Householder work(share.call);
    for (Index entry = share.first; entry < share.stop; ++entry) {
      for (Index first = 0; first < share.call.arrays[2].columns(); first += V::kLanes) work.Settle(entry, first);
    }
  }

 private:
  using V = Vectors<T, Bytes>;
  using Vector = typename V::Vector;
  static constexpr T kNegligible = 16 * std::numeric_limits<T>::epsilon(), kTie = std::max(kNegligible, T(1e-9));
  // Outside the functions for its instruction set, a bare vector may be given less alignment than its loads need.
  struct alignas(Bytes) Local {
    Vector entries;
  };

  explicit Householder(const Call& call)
      : call_(call),
        count_(call.arrays[1].rows()),
        size_(call.arrays[2].rows()),
        rows_(count_ * size_),
        values_(count_),
        ranks_(size_),
        vector_(size_) {}

  static JAXBSW_INLINE Vector Divide(const Vector& top, const Vector& bottom) {
    return bottom == 0 ? Vector{} : top / bottom;
  }

  static JAXBSW_INLINE Vector Root(const Vector& square) {
    Vector root = square <= 0 ? Vector{} : square;
    for (Index k = 0; k < V::kLanes; ++k) root[k] = std::sqrt(root[k]);
    return root;
  }

  JAXBSW_INLINE void Read(Index array, Index entry, Index first, std::vector<Local>& to) {
    const Matrix<T> matrix = call_.At<T>(array, entry);
    for (Index row = 0; row < matrix.rows; ++row) {
      T lanes[V::kLanes];
      const bool whole = first + V::kLanes <= matrix.columns;
      if (!whole) Gather<1>(matrix[row], matrix.columns, first, V::kLanes, lanes);
      to[row].entries = V::Load(whole ? matrix[row] + first : lanes);
    }
  }

  static JAXBSW_INLINE void Write(const Matrix<T>& matrix, Index row, Index first, const Vector& vector) {
    if (first + V::kLanes <= matrix.columns) return V::Store(matrix[row] + first, vector);
    for (Index k = 0; first + k < matrix.columns; ++k) matrix[row][first + k] = vector[k];
  }

  JAXBSW_INLINE void Reflect(Local* vector, const Local* mirror) const {
    Vector along{};
    for (Index j = 0; j < size_; ++j) along += vector[j].entries * mirror[j].entries;
    for (Index j = 0; j < size_; ++j) vector[j].entries -= along * mirror[j].entries;
  }

  // The entry of `row` that has this rank within the support.
  JAXBSW_INLINE Vector Ranked(const Local* row, T rank) const {
    Vector found{};
    for (Index j = 0; j < size_; ++j) found += ranks_[j].entries == rank ? row[j].entries : Vector{};
    return found;
  }

  JAXBSW_INLINE bool HasSupport() const {
    Vector entries{};
    for (const Local& inside : ranks_) entries += inside.entries;
    T total = 0;
    for (Index k = 0; k < V::kLanes; ++k) total += entries[k];
    return total != 0;
  }

  JAXBSW_INLINE void Scale() {
    Vector earlier{};
    for (Local& rank : ranks_) {
      const Vector inside = rank.entries;
      rank.entries = inside > 0 ? earlier : Vector{} - 1;
      earlier += inside;
    }
    for (Index q = 0; q < count_; ++q) {
      Local* row = &rows_[q * size_];
      Vector largest{};
      for (Index j = 0; j < size_; ++j) {
        const Vector entry = row[j].entries = ranks_[j].entries >= 0 ? row[j].entries : Vector{};
        const Vector magnitude = entry < 0 ? -entry : entry;
        largest = magnitude > largest ? magnitude : largest;
      }
      const Vector scale = Divide(Vector{} + 1, largest);
      for (Index j = 0; j < size_; ++j) row[j].entries *= scale;
      values_[q].entries *= scale;
    }
  }

  // Row q becomes its mirror. It returns the target.
  JAXBSW_INLINE Vector Mirror(Index q) {
    Local* row = &rows_[q * size_];
    Vector square{};
    for (Index j = 0; j < size_; ++j) {
      row[j].entries = ranks_[j].entries >= T(q) ? row[j].entries : Vector{};
      square += row[j].entries * row[j].entries;
    }
    const Vector length = Root(square), lead = Ranked(row, q), sized = lead < -kTie * length ? length : -length;
    const Vector scale = Divide(Vector{} + 1, Root(sized * (sized - lead)));
    for (Index j = 0; j < size_; ++j) {
      row[j].entries = (row[j].entries - (ranks_[j].entries == T(q) ? sized : Vector{})) * scale;
    }
    return Divide(values_[q].entries, length > kNegligible ? sized : Vector{});
  }

  JAXBSW_INLINE void Settle(Index entry, Index first) {
    const Matrix<T> frame = call_.At<T>(3, entry), targets = call_.At<T>(4, entry);
    Read(2, entry, first, ranks_);
    if (!HasSupport()) {
      for (Index row = 0; row < frame.rows; ++row) Write(frame, row, first, Vector{});
      for (Index q = 0; q < count_; ++q) Write(targets, q, first, Vector{});
      return;
    }
    Read(0, entry, first, rows_), Read(1, entry, first, values_);
    Scale();
    for (Index q = 0; q < count_; ++q) {
      const Vector target = Mirror(q);
      Write(targets, q, first, target);
      for (Index later = q + 1; later < count_; ++later) {
        Reflect(&rows_[later * size_], &rows_[q * size_]);
        values_[later].entries -= Ranked(&rows_[later * size_], q) * target;
      }
    }
    for (Index i = 0; i < frame.rows / size_; ++i) {
      for (Index j = 0; j < size_; ++j) vector_[j].entries = ranks_[j].entries == T(i) ? Vector{} + 1 : Vector{};
      for (Index q = count_ - 1; q >= 0; --q) Reflect(vector_.data(), &rows_[q * size_]);
      for (Index j = 0; j < size_; ++j) Write(frame, i * size_ + j, first, vector_[j].entries);
    }
  }

  const Call& call_;
  const Index count_, size_;
  std::vector<Local> rows_, values_, ranks_, vector_;
};

}  // namespace jaxbsw
