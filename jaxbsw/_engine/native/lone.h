// The sums of two neighbouring blocks of a lone row. No other row will use its weights, so it reads them where they
// are.
#pragma once

#include "schedule.h"
#include "vectors.h"

namespace jaxbsw {

template <typename T, int Bytes>
struct LoneBlocks : Vectors<T, Bytes> {
  using Base = Vectors<T, Bytes>;
  using Base::kLanes, Base::Load, Base::Store;
  using typename Base::Order, typename Base::Vector;
  static constexpr int kVectors = 4;
  static constexpr Index kPositions = kVectors * kLanes;

  Vector sums[kVectors] = {};

  // The positions at which such blocks may begin, since they find every weight of this reading.
  static JAXBSW_INLINE Range Inside(const Reading& reading) {
    const Weights weights = reading.weights;
    if (!HasWeights(reading.form)) return {0, INT64_MAX};
    if (reading.form == kMask || weights.buffer < 0) return {};
    const Index room = weights.size - weights.first;
    if (reading.form == kUp)
      return {-2 * weights.first, 2 * (room - (reading.taps - 1 + reading.lead) / 2) - kPositions + 1};
    return {-weights.first, room - (weights.transposed ? (reading.taps - 1) * reading.spacing : 0) - kPositions + 1};
  }

  // As in `Block`. `arrays` has the buffers.
  JAXBSW_INLINE void Add(const Reading& reading, const T* from, const Rows<T>* arrays, Index k) {
    if (reading.form == kEntries) {
      JAXBSW_UNROLLED for (int v = 0; v < kVectors; ++v) sums[v] += Load(from + k + v * kLanes);
      return;
    }
    if (reading.form == kEvenEntries) {
      JAXBSW_UNROLLED for (int v = 0; v < kVectors; ++v) sums[v] += Even(from + 2 * (k + v * kLanes));
      return;
    }
    const Rows<T> taps = Taps(reading, arrays);
    const Index next = taps.pitch + (reading.weights.transposed ? reading.spacing : 0);
    const T sign = reading.weights.sign, *weights = taps.data + k;
    if (reading.form == kDown) {
      for (Index t = 0; t < reading.taps; ++t, weights += next, ++from) {
        JAXBSW_UNROLLED for (int v = 0; v < kVectors; ++v) {
          sums[v] += sign * Load(weights + v * kLanes) * Even(from + 2 * (k + v * kLanes));
        }
      }
      return;
    }
    for (Index t = 0; t < reading.taps; ++t, weights += next, from += reading.spacing) {
      JAXBSW_UNROLLED for (int v = 0; v < kVectors; ++v) {
        sums[v] += sign * Load(weights + v * kLanes) * Load(from + k + v * kLanes);
      }
    }
  }

  // Until `Interleave`, the sums are those of the even and of the odd positions in turn.
  JAXBSW_INLINE void AddUp(const Reading& reading, const T* from, const Rows<T>* arrays, Index k) {
    if (reading.form == kSpreadEntries) {
      JAXBSW_UNROLLED for (int v = 0; v < kVectors / 2; ++v) {
        const Vector entries = Load(from + k / 2 + v * kLanes);
        reading.lead ? sums[2 * v] += entries : sums[2 * v + 1] += entries;
      }
      return;
    }
    const Rows<T> taps = Taps(reading, arrays);
    const T sign = reading.weights.sign;
    JAXBSW_UNROLLED for (int odd = 0; odd < 2; ++odd) {
      for (Index t = (reading.lead + odd + 1) & 1; t < reading.taps; t += 2) {
        const Index entry = k / 2 + (t + reading.lead) / 2;
        JAXBSW_UNROLLED for (int v = 0; v < kVectors / 2; ++v) {
          const Index at = entry + v * kLanes;
          sums[2 * v + odd] += sign * Load(taps.data + t * taps.pitch + at) * Load(from + at);
        }
      }
    }
  }

  JAXBSW_INLINE void Interleave() {
    JAXBSW_UNROLLED for (int v = 0; v < kVectors; v += 2) {
      const Vector even = sums[v], odd = sums[v + 1];
      sums[v] = Base::template Interleaved<0>(even, odd, Order());
      sums[v + 1] = Base::template Interleaved<1>(even, odd, Order());
    }
  }

  JAXBSW_INLINE void StoreAt(T* to) {
    JAXBSW_UNROLLED for (int v = 0; v < kVectors; ++v) Store(to + v * kLanes, sums[v]);
  }

 private:
  static JAXBSW_INLINE Vector Even(const T* from) {
    return Base::template EveryOther<0>(Load(from), Load(from + kLanes), Order());
  }

  // A row for each tap, in the order of their use, from the weight that position 0 meets.
  static JAXBSW_INLINE Rows<T> Taps(const Reading& reading, const Rows<T>* arrays) {
    const Weights& weights = reading.weights;
    T* const data = arrays[weights.buffer].data + weights.first;
    return weights.transposed ? Rows<T>{data + (reading.taps - 1) * weights.size, -weights.size}
                              : Rows<T>{data, weights.size};
  }
};

}  // namespace jaxbsw
