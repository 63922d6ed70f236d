// One strip of one pass: a short stretch of as many rows as a block has lanes.
//
// A tile's vectors run along a row, so that most taps load them across a boundary. Here the rows are turned to lie
// across the vectors. Every load is then aligned, and one weight serves a whole block. Scratch arrays stay turned.
#pragma once

#include "tile.h"

namespace jaxbsw {

// The positions of a strip. Shorter ones would fit the first cache, but their ends cost more than that gains.
constexpr Index kStrip = 256;

// The positions in each local array. The odd number keeps the arrays off each other's cache sets.
inline Index StripSpan(const Pass& pass) { return kStrip + 2 * pass.margin + 5; }

template <typename T, int Bytes>
struct Strip : Engine<T, Bytes> {
  using Base = Engine<T, Bytes>;
  using Base::At, Base::kLanes, Base::kVectors, Base::kWidth;
  using typename Base::Places, typename Base::Vector;
  // The entries of a quarter-block, within which shuffles are cheap, and the positions that are summed at once.
  static constexpr int kNear = 16 / sizeof(T), kAtOnce = 8 / kVectors;

  template <int Apart, std::size_t... I>
  static JAXBSW_INLINE void SwapCorners(Vector* v, std::index_sequence<I...> places) {
    if constexpr (Apart < kWidth) {
#pragma GCC unroll 16
      for (int i = 0; i < kWidth; ++i) {
        if (i & Apart) continue;
        const Vector a = v[i], b = v[i + Apart];
        v[i] = JAXBSW_SHUFFLE(a, b, (I & Apart ? I - Apart + kWidth : I)...);
        v[i + Apart] = JAXBSW_SHUFFLE(a, b, (I & Apart ? I + kWidth : I + Apart)...);
      }
      SwapCorners<2 * Apart>(v, places);
    }
  }

  template <std::size_t... I>
  static JAXBSW_INLINE void Transpose(Vector* v, std::index_sequence<I...> places) {
#pragma GCC unroll 2
    for (int round = 1; round < kNear; round *= 2) {
      Vector mixed[kWidth];
#pragma GCC unroll 16
      for (int i = 0; i < kWidth; i += 2) {
        const int from = i / kNear * kNear + i % kNear / 2;
        const Vector a = v[from], b = v[from + kNear / 2];
        mixed[i] = JAXBSW_SHUFFLE(a, b, (I / kNear * kNear + I % kNear / 2 + I % 2 * kWidth)...);
        mixed[i + 1] = JAXBSW_SHUFFLE(a, b, (I / kNear * kNear + I % kNear / 2 + I % 2 * kWidth + kNear / 2)...);
      }
#pragma GCC unroll 16
      for (int i = 0; i < kWidth; ++i) v[i] = mixed[i];
    }
    SwapCorners<kNear>(v, places);
  }

  // Where the local arrays hold the entries of an array: entry `zero` at their position 0.
  struct Slots {
    T *even, *odd;
    Index zero;
    JAXBSW_INLINE T* operator()(Index i) const {
      const Index slot = i - zero;
      return !odd ? even + slot * kLanes : (slot & 1 ? odd : even) + (slot >> 1) * kLanes;
    }
  };

  // The entries low .. high - 1 of all rows, into the local arrays or out of them.
  template <bool Load>
  static JAXBSW_INLINE void Move(const Slots slots, T* array, Index size, bool turned, Index low, Index high) {
    const auto move = [](T* local, T* entry) JAXBSW_LAMBDA { Load ? At(local) = At(entry) : At(entry) = At(local); };
    if (turned) {
      for (Index i = low; i < high; ++i) {
        for (int v = 0; v < kVectors; ++v) move(slots(i) + v * kWidth, array + i * kLanes + v * kWidth);
      }
    } else if (high - low < kWidth) {
      for (Index i = low; i < high; ++i) {
        for (int r = 0; r < kLanes; ++r) Load ? slots(i)[r] = array[r * size + i] : array[r * size + i] = slots(i)[r];
      }
    } else {
      const Index step = slots.odd ? kLanes : 2 * kLanes;
      for (int top = 0; top < kLanes; top += kWidth) {
        for (Index next = low; next < high; next += kWidth) {
          const Index i = std::min(next, high - kWidth);
          T *const local[2] = {slots(i) + top, slots(i + 1) + top}, *const corner = array + top * size + i;
          Vector v[kWidth];
#pragma GCC unroll 16
          for (int j = 0; j < kWidth; ++j) v[j] = At(Load ? corner + j * size : local[j % 2] + j / 2 * step);
          Transpose(v, std::make_index_sequence<kWidth>());
#pragma GCC unroll 16
          for (int j = 0; j < kWidth; ++j) At(Load ? local[j % 2] + j / 2 * step : corner + j * size) = v[j];
        }
      }
    }
  }

  static JAXBSW_INLINE void ClearPosition(T* place) {
    for (int v = 0; v < kVectors; ++v) At(place + v * kWidth) = Vector{};
  }

  static JAXBSW_INLINE void Transfer(const Step& step, const Tile<T>& strip, T* locals, Index span, Index count) {
    const Index stride = step.second < 0 ? 1 : 2, size = strip.sizes[step.array];
    const Slots slots{locals + step.local * span, stride == 1 ? nullptr : locals + step.second * span,
                      stride * strip.first + step.offset};
    const bool load = step.kind == kLoad, turned = step.array >= strip.fresh;
    const Index begin = load ? slots.zero - stride * step.behind : std::clamp<Index>(slots.zero, 0, size);
    const Index stop = slots.zero + stride * (count + step.beyond), end = load ? stop : std::clamp(stop, begin, size);
    const Index low = std::clamp(step.low, begin, end), high = std::clamp(step.high, low, end);
    T* array = strip.arrays[step.array];
    for (const auto& [from, to] : {std::pair{begin, low}, std::pair{high, end}}) {
      for (Index i = from; i < to; ++i) {
        if (load || turned) ClearPosition(load ? slots(i) : array + i * kLanes);
        for (int r = 0; r < kLanes && !load && !turned; ++r) array[r * size + i] = 0;
      }
    }
    load ? Move<true>(slots, array, size, turned, low, high) : Move<false>(slots, array, size, turned, low, high);
  }

  // Neighbouring taps of neighbouring positions read the same entries, and loads are what limits a sum.
  template <int Taps>
  static JAXBSW_INLINE int AddTaps(const T* source, const T* weights, Vector* sums) {
#pragma GCC unroll 16
    for (int place = 0; place < kAtOnce + Taps - 1; ++place) {
      Vector entries[kVectors];
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v) entries[v] = At(source + place * kLanes + v * kWidth);
#pragma GCC unroll 16
      for (int i = 0; i < Taps * kVectors; ++i) {
        const int t = i / kVectors, v = i % kVectors, k = place - t;
        if (k >= 0 && k < kAtOnce) sums[k * kVectors + v] += weights[t * kLanes + k] * entries[v];
      }
    }
    return Taps;
  }

  static JAXBSW_INLINE void Sum(const Step& step, const Tile<T>& strip, T* locals, Index span, Index count,
                                Lookahead& ahead) {
    constexpr int kCount = kAtOnce * kVectors;
    const Index first = strip.first, taps = step.taps.size(), end = first + count + step.beyond;
    const Index begin = first - RoundUp(step.behind, kAtOnce), from = std::max<Index>(begin, 0);
    const Index to = std::max(from, std::min(end, step.high));
    T* const target = locals + step.local * span;
    for (Index k = from; k < to; k += kAtOnce) {
      ahead.Advance((taps + 1) / 2);
      const T* weights = strip.weights + (step.weights + k / kLanes * taps) * kLanes + k % kLanes;
      const T* here = locals + (k - first) * kLanes;
      Vector sums[kCount] = {};
      if (step.second >= 0) {
#pragma GCC unroll 8
        for (int i = 0; i < kCount; ++i) sums[i] = At(here + step.second * span + step.offset * kLanes + i * kWidth);
      }
      for (Index t = 0; t < taps;) {
        const Tap& tap = step.taps[t];
        const T *source = here + tap.local * span + tap.offset * kLanes, *own = weights + t * kLanes;
        t += tap.run >= 4   ? AddTaps<4>(source, own, sums)
             : tap.run == 3 ? AddTaps<3>(source, own, sums)
             : tap.run == 2 ? AddTaps<2>(source, own, sums)
                            : AddTaps<1>(source, own, sums);
      }
#pragma GCC unroll 8
      for (int i = 0; i < kCount; ++i) At(target + (k - first) * kLanes + i * kWidth) = sums[i];
    }
    for (Index k = begin; k < from; ++k) ClearPosition(target + (k - first) * kLanes);
    for (Index k = to; k < end; ++k) ClearPosition(target + (k - first) * kLanes);
  }

  static JAXBSW_INLINE void Run(const Tile<T>& strip) {
    const Pass& pass = *strip.pass;
    const Index span = StripSpan(pass) * kLanes, count = std::min(kStrip, pass.length - strip.first);
    Lookahead ahead;
    for (const Step& step : pass.steps) {
      if (step.kind == kSum || step.array >= strip.fresh) continue;
      const Index stride = step.second < 0 ? 1 : 2, size = strip.sizes[step.array];
      const Index column = stride * (strip.first + (step.kind == kLoad) * count);
      for (int r = 0; r < kLanes && column < size; ++r) {
        ahead.Add(strip.arrays[step.array] + r * size + column, stride * count * sizeof(T));
      }
    }
    for (const Step& step : pass.steps) {
      T* locals = strip.locals + pass.margin * kLanes;
      step.kind == kSum ? Sum(step, strip, locals, span, count, ahead) : Transfer(step, strip, locals, span, count);
    }
  }
};

}  // namespace jaxbsw
