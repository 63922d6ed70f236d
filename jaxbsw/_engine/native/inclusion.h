// The probability of signal in each detail, as _denoising/pilot/rules.py defines it.
#pragma once

#include <limits>

#include "batch.h"

namespace jaxbsw {

// The arrays are the details, the offset and the rate, and then the two sums and perhaps the probabilities.
inline bool InclusionFits(const Call& call) {
  const auto& arrays = call.arrays;
  if (arrays.size() != 4 && arrays.size() != 5) return false;
  const Index size = arrays[0].columns();
  return arrays[0].is(1, size) && arrays[1].is(1, 1) && arrays[2].is(1, 1) && arrays[3].is(1, 2) &&
         (arrays.size() == 4 || arrays[4].is(1, size));
}

template <typename T, int Bytes>
class Inclusion {
 public:
  static JAXBSW_INLINE void Run(const Share& share) {
    for (Index entry = share.first; entry < share.stop; ++entry) Row(share.call, entry);
  }

 private:
  using V = Vectors<T, Bytes>;
  using Vector = typename V::Vector;
  static constexpr int kDigits = std::numeric_limits<T>::digits, kTerms = sizeof(T) == 8 ? 13 : 7;

  // A power of two times a Taylor series. Beyond the limits, a probability is 0 or 1 to rounding. NaN stays NaN.
  static JAXBSW_INLINE Vector Exponential(Vector x) {
    x = x < -80 ? Vector{} - 80 : x > 80 ? Vector{} + 80 : x;
    // Adding this rounds to an integer, and leaves it in the lowest bits with the bias of an exponent.
    const T shift = T(1.5) * T(Index(1) << (kDigits - 1)) + (std::numeric_limits<T>::max_exponent - 1);
    const Vector shifted = x * T(1.4426950408889634) + shift, whole = shifted - shift;
    const Vector rest = x - whole * T(0.693359375) + whole * T(2.1219444005469057e-4);
    Vector series = Vector{} + 1;
    JAXBSW_UNROLLED for (int term = kTerms; term > 0; --term) series = 1 + series * (rest * (T(1) / term));
    typedef std::make_unsigned_t<typename V::Lane> Bits __attribute__((vector_size(Bytes)));
    return series * Vector(Bits(shifted) << (kDigits - 1));
  }

  static JAXBSW_INLINE void Row(const Call& call, Index entry) {
    const Matrix<T> details = call.At<T>(0, entry);
    const T offset = *call.At<T>(1, entry).data, rate = *call.At<T>(2, entry).data;
    T* const probabilities = call.arrays.size() == 5 ? call.At<T>(4, entry).data : nullptr;
    constexpr Index kStretch = 64 * V::kLanes;
    double count = 0, energy = 0;
    for (Index first = 0; first < details.columns; first += kStretch) {
      const Index size = std::min(kStretch, details.columns - first);
      T own[kStretch], found[kStretch];
      Gather<1>(details.data + first, size, 0, kStretch, own);
      for (Index k = 0; k < size; k += V::kLanes) {
        const Vector square = V::Load(own + k) * V::Load(own + k);
        V::Store(own + k, square);
        V::Store(found + k, 1 / (1 + Exponential(-offset - rate * square)));
      }
      if (probabilities) std::copy_n(found, size, probabilities + first);
      std::fill(found + size, found + kStretch, 0);
      Vector counts{}, energies{};
      for (Index k = 0; k < size; k += V::kLanes) {
        counts += V::Load(found + k), energies += V::Load(found + k) * V::Load(own + k);
      }
      for (Index k = 0; k < V::kLanes; ++k) count += counts[k], energy += energies[k];
    }
    T* const sums = call.At<T>(3, entry).data;
    sums[0] = count, sums[1] = energy;
  }
};

}  // namespace jaxbsw
