// The product of two bands, as _engine/banded/products.py defines it.
#pragma once

#include "batch.h"

namespace jaxbsw {

// The three bands in `left @ right = whole`. The words say which is wanted, and the operands are the other two.
enum Factor { kLeft, kRight, kWhole };

inline bool ProductFits(const Call& call) {
  const auto& words = call.words;
  if (words.size() != 5 || call.arrays.size() != 3 || words[0] < kLeft || words[0] > kWhole) return false;
  return (words[1] == 1 || words[1] == 2) && (words[2] == 1 || words[2] == 2);
}

// A tile of each band is copied side by side, with zeros beyond the ends and the rows of `right` parted into their
// phases. Each diagonal of the result is then a sum of products of two runs in that copy.
template <typename T, int Bytes>
class Product : Vectors<T, Bytes> {
 public:
  static JAXBSW_INLINE void Run(const Share& share) {
    Product product(share.call);
    for (Index entry = share.first; entry < share.stop; ++entry) product.Multiply(entry);
  }

 private:
  using V = Vectors<T, Bytes>;
  static constexpr Index kUnrolled = 4, kBlock = kUnrolled * V::kLanes, kTile = 2048 / sizeof(T);

  struct Pair {
    Index first, second;
  };

  explicit Product(const Call& call) : call_(call), wanted_(call.words[0]), stride_(call.words[1]) {
    const Index step = call.words[2], start = call.words[3], lead = call.words[4];
    for (Index band = 0; band < 3; ++band) taps_[band] = call.arrays[Number(band)].rows();
    lowest_ = Quotient(start, stride_), highest_ = Quotient(start + taps_[kLeft] - 1, stride_);
    // An odd number of cache lines keeps the diagonals off each other's sets.
    const Index line = 64 / sizeof(T);
    const Index tile = std::min(kTile, (call.arrays[2].columns() + kBlock - 1) / kBlock * kBlock);
    pitch_ = ((tile + highest_ - lowest_ + line - 1) / line | 1) * line;
    first_[kLeft] = 0, first_[kWhole] = taps_[kLeft], first_[kRight] = taps_[kLeft] + taps_[kWhole];
    sums_.resize(first_[kRight] + stride_ * taps_[kRight]);
    memory_.resize(sums_.size() * pitch_ + line);
    local_ = memory_.data() + -reinterpret_cast<std::uintptr_t>(memory_.data()) % 64 / sizeof(T);
    for (Index t = 0; t < taps_[kLeft]; ++t) {
      const Index shift = Quotient(start + t, stride_), phase = start + t - stride_ * shift;
      for (Index u = 0; u < taps_[kRight]; ++u) {
        const Index w = step * t + u + lead;
        if (w < 0 || w >= taps_[kWhole]) continue;
        const Index left = Line(kLeft, t), right = Line(kRight, u, phase), whole = Line(kWhole, w);
        const Index shifted = right * pitch_ + shift - lowest_, back = highest_ - shift;
        if (wanted_ == kLeft) sums_[left].push_back({whole * pitch_, shifted});
        if (wanted_ == kWhole) sums_[whole].push_back({left * pitch_, shifted});
        if (wanted_ == kRight) sums_[right].push_back({left * pitch_ + back, whole * pitch_ + back});
      }
    }
  }

  Index Number(Index band) const { return band == wanted_ ? 2 : band - (band > wanted_); }
  Index Phases(Index band) const { return band == kRight ? stride_ : 1; }
  Index Line(Index band, Index tap, Index phase = 0) const { return first_[band] + Phases(band) * tap + phase; }

  // The columns of the result before those that only padding reaches. A small level in a loop is mostly that.
  JAXBSW_INLINE Index Live(Index entry) const {
    const Matrix<T> rows = call_.At<T>(Number(wanted_ == kLeft ? kWhole : kLeft), entry);
    const Index used = UsedColumns(rows), reached = wanted_ == kRight ? stride_ * (used + highest_) : used;
    return std::clamp<Index>(reached, 0, call_.arrays[2].columns());
  }

  JAXBSW_INLINE void Multiply(Index entry) {
    const Matrix<T> result = call_.At<T>(2, entry);
    const Index phases = Phases(wanted_), live = Live(entry), size = (live + phases - 1) / phases;
    for (Index tap = 0; tap < result.rows; ++tap) std::fill(result[tap] + live, result[tap] + result.columns, 0);
    for (Index row = 0; row < size; row += kTile) {
      const Index count = std::min(kTile, size - row);
      for (Index band = 0; band < 3; ++band) {
        if (band != wanted_) Fetch(band, call_.At<T>(Number(band), entry), row, count);
      }
      const Index lines = phases * taps_[wanted_];
      Index k = 0;
      for (; k + kBlock / 2 < count; k += kBlock) Sum<kUnrolled>(lines, k);
      if (k + V::kLanes < count)
        Sum<kUnrolled / 2>(lines, k);
      else if (k < count)
        Sum<1>(lines, k);
      const Index entries = std::min(phases * count, live - phases * row);
      for (Index tap = 0; tap < result.rows; ++tap) {
        const T* __restrict even = local_ + Line(wanted_, tap) * pitch_;
        T* __restrict to = result[tap] + phases * row;
        if (phases == 1) V::Copy(even, to, entries);
        if (phases == 1) continue;
        for (Index k = 0; k < entries / 2; ++k) to[2 * k] = even[k], to[2 * k + 1] = even[pitch_ + k];
        if (entries % 2) to[entries - 1] = even[entries / 2];
      }
    }
  }

  JAXBSW_INLINE void Fetch(Index band, const Matrix<T>& matrix, Index row, Index count) {
    const Index first = row + (band == kRight ? lowest_ : wanted_ == kRight ? -highest_ : 0);
    if (band == kRight || wanted_ == kRight) count += highest_ - lowest_;
    for (Index tap = 0; tap < matrix.rows; ++tap) {
      T* to = local_ + Line(band, tap) * pitch_;
      if (Phases(band) == 1) {
        Gather<1>(matrix[tap], matrix.columns, first, count, to);
      } else {
        for (Index phase : {0, 1})
          Gather<2>(matrix[tap], matrix.columns, 2 * first + phase, count, to + phase * pitch_);
      }
    }
  }

  template <int Count>
  JAXBSW_INLINE void Sum(Index lines, Index k) {
    T* const place = local_ + k;
    for (Index line = first_[wanted_]; line < first_[wanted_] + lines; ++line) {
      typename V::Vector totals[Count] = {};
      for (const Pair& pair : sums_[line]) {
        JAXBSW_UNROLLED for (Index v = 0; v < Count; ++v) {
          totals[v] += V::Load(place + pair.first + v * V::kLanes) * V::Load(place + pair.second + v * V::kLanes);
        }
      }
      JAXBSW_UNROLLED for (Index v = 0; v < Count; ++v) V::Store(place + line * pitch_ + v * V::kLanes, totals[v]);
    }
  }

  const Call& call_;
  const Index wanted_, stride_;
  // For each band its diagonals, and the first of its lines in the copy.
  Index taps_[3], first_[3];
  // A row of `left` meets the rows of `right` that lie so far ahead, within their phases.
  Index lowest_, highest_, pitch_;
  std::vector<std::vector<Pair>> sums_;
  std::vector<T> memory_;
  T* local_;
};

}  // namespace jaxbsw
