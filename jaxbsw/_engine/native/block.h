// The sums of one block, in registers: two vectors of positions in each of a few rows, which share the weights.
#pragma once

#include "schedule.h"
#include "vectors.h"

namespace jaxbsw {

template <typename T, int Bytes, int Height>
struct Block : Vectors<T, Bytes> {
  using Base = Vectors<T, Bytes>;
  using Base::Hold, Base::kLanes, Base::Load, Base::Store;
  using typename Base::Lanes, typename Base::Order, typename Base::Vector;

  Vector sums[Height][2] = {};
  const T* weights;  // the next of the packed ones

  JAXBSW_INLINE explicit Block(const T* packed) : weights(packed) {}

  // For any form that does not go up. `from` is at the first tap of position 0, and the block at position k.
  JAXBSW_INLINE void Add(const Reading& reading, Rows<T> from, Index k) {
    if (reading.form == kPlain) {
      if constexpr (Bytes == 64) {
        if (reading.spacing == 1) return AddNeighbours(from + k, reading.taps, Order());
      }
      AddPlain(from + k, reading.taps, reading.spacing);
    } else if (reading.form == kEntries) {
      AddEntries(from + k);
    } else if (reading.form == kDown) {
      AddDown(from + 2 * k, reading.taps);
    } else if (reading.form == kEvenEntries) {
      AddEvenEntries(from + 2 * k);
    } else {
      AddMasked(from + k);
    }
  }

  // Until `Interleave`, the two sums of a row are its even and its odd positions.
  JAXBSW_INLINE void AddUp(const Reading& reading, Rows<T> from, Index k) {
    Index taps = reading.taps;
    from.data += k / 2;
    if (reading.form == kSpreadEntries) return reading.lead ? AddSpreadEntries<0>(from) : AddSpreadEntries<1>(from);
    if (reading.lead) AddUpTaps<true, false>(from, taps);
    while (taps >= 2) AddUpTaps<true, true>(from, taps);
    if (taps) AddUpTaps<false, true>(from, taps);
  }

  JAXBSW_INLINE void Interleave() {
    JAXBSW_UNROLLED for (int r = 0; r < Height; ++r) {
      const Vector even = sums[r][0], odd = sums[r][1];
      sums[r][0] = Base::template Interleaved<0>(even, odd, Order());
      sums[r][1] = Base::template Interleaved<1>(even, odd, Order());
    }
  }

  JAXBSW_INLINE void StoreAt(Rows<T> to) {
    EachRow<Height>(to, [&](int r, T* row) JAXBSW_LAMBDA {
      Store(row, sums[r][0]);
      Store(row + kLanes, sums[r][1]);
    });
  }

 private:
  JAXBSW_INLINE Vector Weight() { return Hold(std::exchange(weights, weights + kLanes)); }

  template <int Parity>
  static JAXBSW_INLINE Vector Phase(const Vector& a, const Vector& b) {
    return Base::template EveryOther<Parity>(a, b, Order());
  }

  JAXBSW_INLINE void AddEntries(Rows<T> from) {
    EachRow<Height>(from, [&](int r, const T* row) JAXBSW_LAMBDA {
      sums[r][0] += Load(row);
      sums[r][1] += Load(row + kLanes);
    });
  }

  JAXBSW_INLINE void AddEvenEntries(Rows<T> from) {
    EachRow<Height>(from, [&](int r, const T* row) JAXBSW_LAMBDA {
      sums[r][0] += Phase<0>(Load(row), Load(row + kLanes));
      sums[r][1] += Phase<0>(Load(row + 2 * kLanes), Load(row + 3 * kLanes));
    });
  }

  template <int Parity>
  JAXBSW_INLINE void AddSpreadEntries(Rows<T> from) {
    EachRow<Height>(from, [&](int r, const T* row) JAXBSW_LAMBDA { sums[r][Parity] += Load(row); });
  }

  JAXBSW_INLINE void AddMasked(Rows<T> from) {
    const Lanes first = Weight() != 0, second = Weight() != 0;
    EachRow<Height>(from, [&](int r, const T* row) JAXBSW_LAMBDA {
      sums[r][0] += Vector(Lanes(Load(row)) & first);
      sums[r][1] += Vector(Lanes(Load(row + kLanes)) & second);
    });
  }

  JAXBSW_INLINE void AddPlain(Rows<T> from, Index taps, Index spacing) {
    for (; taps > 0; --taps, from.data += spacing) {
      const Vector first = Weight(), second = Weight();
      EachRow<Height>(from, [&](int r, const T* row) JAXBSW_LAMBDA {
        sums[r][0] += first * Load(row);
        sums[r][1] += second * Load(row + kLanes);
      });
    }
  }

  // With AVX-512 every unaligned load crosses a cache line. So a run of taps is shifted out of three vectors of each
  // row, the last of which goes beyond what the taps reach.
  template <std::size_t... Tap>
  JAXBSW_INLINE void AddNeighbours(Rows<T> from, Index taps, std::index_sequence<Tap...>) {
    for (; taps > 0; taps -= sizeof...(Tap), from.data += sizeof...(Tap)) {
      Vector entries[Height][3];
      EachRow<Height>(from, [&](int r, const T* row) JAXBSW_LAMBDA {
        JAXBSW_UNROLLED for (int v = 0; v < 3; ++v) entries[r][v] = Hold(row + v * kLanes);
      });
      // A loop that ends with the last tap. It is written out, since each shift must be a constant.
      (void)((Index(Tap) < taps && (AddShifted<Tap>(entries), true)) && ...);
    }
  }

  template <int Tap>
  JAXBSW_INLINE void AddShifted(const Vector (&entries)[Height][3]) {
    JAXBSW_UNROLLED for (int v = 0; v < 2; ++v) {
      const Vector weight = Weight();
      JAXBSW_UNROLLED for (int r = 0; r < Height; ++r) {
        sums[r][v] += weight * Base::template Shifted<Tap>(entries[r][v], entries[r][v + 1], Order());
      }
    }
  }

  JAXBSW_INLINE void AddDown(Rows<T> from, Index taps) {
    for (; taps >= 2; taps -= 2, from.data += 2) AddDownTaps<2>(from);
    if (taps) AddDownTaps<1>(from);
  }

  template <int Taps>
  JAXBSW_INLINE void AddDownTaps(Rows<T> from) {
    Vector own[Taps][2];
    JAXBSW_UNROLLED for (int t = 0; t < Taps; ++t) own[t][0] = Weight(), own[t][1] = Weight();
    EachRow<Height>(from, [&](int r, const T* row) JAXBSW_LAMBDA {
      JAXBSW_UNROLLED for (int v = 0; v < 2; ++v) {
        const Vector a = Hold(row + 2 * v * kLanes), b = Hold(row + (2 * v + 1) * kLanes);
        sums[r][v] += own[0][v] * Phase<0>(a, b);
        if constexpr (Taps == 2) sums[r][v] += own[1][v] * Phase<1>(a, b);
      }
    });
  }

  template <bool Even, bool Odd>
  JAXBSW_INLINE void AddUpTaps(Rows<T>& from, Index& taps) {
    const Vector odd = Odd ? Weight() : Vector{}, even = Even ? Weight() : Vector{};
    EachRow<Height>(from, [&](int r, const T* row) JAXBSW_LAMBDA {
      const Vector entries = Hold(row);
      if (Even) sums[r][0] += even * entries;
      if (Odd) sums[r][1] += odd * entries;
    });
    from.data += 1, taps -= Even + Odd;
  }
};

}  // namespace jaxbsw
