// Run the steps of a tile on some rows. It is compiled for each width of vector.
#pragma once

#include "block.h"
#include "lone.h"
#include "lookahead.h"

namespace jaxbsw {

// The rows that share each load of a weight. With more, they evict each other from the first cache.
constexpr int kRows = 4;

// A reading, and the present rows of its signal.
template <typename T>
struct Source : Reading {
  Rows<T> rows;
};

// `arrays` has the buffers, the gradients among them at this task's part, and then the slots.
template <typename T>
struct Task {
  const Schedule* schedule;
  Lookahead<T, kRows>* lookahead;
  const Rows<T>* arrays;
  Index buffers;
  T* packed;
  Source<T>* sources;  // room for the readings of a step
  bool fresh;          // the weights are not packed yet
  Range rows;
};

template <typename T, int Bytes>
struct Engine : Vectors<T, Bytes> {
  using Base = Vectors<T, Bytes>;
  using Base::Copy, Base::kLanes, Base::Load, Base::Store;
  using typename Base::Order, typename Base::Vector;
  using Lone = LoneBlocks<T, Bytes>;
  static constexpr Index kBlock = 2 * kLanes;

  static JAXBSW_INLINE Rows<T> At(const Task<T>& task, Place place, Index row) {
    if (place.array < 0) return {nullptr, 0};
    const Rows<T> array = task.arrays[place.array];
    return array + ((place.array < task.buffers ? row * array.pitch : 0) + place.entry);
  }

  // A vector of weights from entry k of a `row` on, and zeros beyond its ends. Without a row they are ones.
  static JAXBSW_INLINE void PackVector(const T* row, Index size, Index k, T sign, T* to) {
    if (k >= 0 && k + kLanes <= size) return Store(to, row ? sign * Load(row + k) : sign + Vector{});
    Store(to, Vector{});
    for (Index i = std::max<Index>(k, 0); i < std::min(k + kLanes, size); ++i) to[i - k] = row ? sign * row[i] : sign;
  }

  // The weights of one reading for the block at k, in the order of their use. It returns the place after them.
  static JAXBSW_INLINE T* Pack(const Task<T>& task, const Reading& reading, Index k, T* to) {
    if (!HasWeights(reading.form)) return to;
    const Weights weights = reading.weights;
    const Index taps = reading.taps, lead = reading.lead, shift = weights.transposed ? reading.spacing : 0;
    const Index next = weights.buffer < 0 ? 0 : weights.transposed ? -weights.size : weights.size;
    const T* row = weights.buffer < 0 ? nullptr : task.arrays[weights.buffer].data;
    if (weights.transposed) row -= (taps - 1) * next;
    if (reading.form == kUp) {
      for (Index t = 0; t < taps; ++t, to += kLanes) {
        PackVector(row + t * next, weights.size, weights.first + k / 2 + (t + lead) / 2, weights.sign, to);
      }
      return to;
    }
    if (const Index low = weights.first + k; row && low >= 0 && low + (taps - 1) * shift + kBlock <= weights.size) {
      // Most blocks lie far from the ends.
      const T sign = weights.sign;
      for (Index t = 0; t < taps; ++t, to += kBlock) {
        const T* from = row + low + t * (next + shift);
        Store(to, sign * Load(from));
        Store(to + kLanes, sign * Load(from + kLanes));
      }
      return to;
    }
    for (Index t = 0; t < taps; ++t, to += kBlock) {
      PackVector(row + t * next, weights.size, weights.first + k + t * shift, weights.sign, to);
      PackVector(row + t * next, weights.size, weights.first + k + t * shift + kLanes, weights.sign, to + kLanes);
    }
    return to;
  }

  static JAXBSW_INLINE void SumLone(const Task<T>& task, const Source<T>* source, const Source<T>* last, Index k, T* to,
                                    T* also) {
    Lone blocks;
    if (source < last && GoesUp(source->form)) {
      for (; source < last && GoesUp(source->form); ++source) blocks.AddUp(*source, source->rows.data, task.arrays, k);
      blocks.Interleave();
    }
    for (; source < last; ++source) blocks.Add(*source, source->rows.data, task.arrays, k);
    blocks.StoreAt(to + k);
    if (also) blocks.StoreAt(also + k);
  }

  template <int Height>
  static JAXBSW_INLINE void SumBlocks(const Task<T>& task, const Source<T>* first, const Source<T>* last, Range range,
                                      const T* packed, Rows<T> to, Rows<T> also) {
    for (Index k = range.low; k < range.high; k += kBlock) {
      if (Height > 1) task.lookahead->Advance();
      Block<T, Bytes, Height> block(packed);
      const Source<T>* source = first;
      if (source < last && GoesUp(source->form)) {
        for (; source < last && GoesUp(source->form); ++source) block.AddUp(*source, source->rows, k);
        block.Interleave();
      }
      for (; source < last; ++source) block.Add(*source, source->rows, k);
      block.StoreAt(to + k);
      if (also.data) block.StoreAt(also + k);
      packed = block.weights;
    }
  }

  template <int Height>
  static JAXBSW_INLINE void Sum(const Task<T>& task, const Step& step, Index row, bool fresh) {
    Source<T>*const first = task.sources, *last = first;
    for (Index i = step.readings.low; i < step.readings.high; ++i) {
      const Reading& reading = task.schedule->readings[i];
      *last++ = {reading, At(task, reading.from, row)};
    }
    const Rows<T> to = At(task, step.to, row), also = At(task, step.also, row);
    T* packed = task.packed + step.packed;
    const Index end = step.count * kBlock;
    if (Height > 1 && !fresh) return SumBlocks<Height>(task, first, last, {0, end}, packed, to, also);
    Range lone{0, Height == 1 && !step.each ? end - kBlock : 0};
    for (const Source<T>* source = first; source < last && !lone.empty(); ++source)
      lone = lone.within(Lone::Inside(*source));
    for (Index k = 0; k < end; k += kBlock, packed += step.each) {
      if (Height == 1 && lone.holds(k)) {
        SumLone(task, first, last, k, to.data, also.data);
        k += kBlock;
        continue;
      }
      if (fresh) {
        T* next = packed;
        for (const Source<T>* source = first; source < last; ++source) next = Pack(task, *source, k, next);
      }
      SumBlocks<Height>(task, first, last, {k, k + kBlock}, packed, to, also);
    }
  }

  template <int Height, int Stride>
  static JAXBSW_INLINE void Gradient(const Task<T>& task, const Step& step, const Reading& reading, Index row) {
    const Rows<T> rows = At(task, step.from, row), columns = At(task, reading.from, row);
    const Index taps = reading.taps, spacing = reading.spacing;
    const T sign = reading.weights.sign;
    T* total = task.packed + step.packed;
    for (Index k = 0, end = step.count * kBlock; k < end; k += kBlock) {
      Vector own[Height][2];
      EachRow<Height>(rows + k, [&](int r, const T* entry) JAXBSW_LAMBDA {
        own[r][0] = sign * Load(entry);
        own[r][1] = sign * Load(entry + kLanes);
      });
      for (Index t = 0; t < taps; ++t, total += kBlock) {
        Vector sums[2] = {Load(total), Load(total + kLanes)};
        EachRow<Height>(columns + (Stride * k + t * spacing), [&](int r, const T* entry) JAXBSW_LAMBDA {
          JAXBSW_UNROLLED for (int v = 0; v < 2; ++v, entry += Stride * kLanes) {
            Vector met = Load(entry);
            if constexpr (Stride == 2) met = Base::template EveryOther<0>(met, Load(entry + kLanes), Order());
            sums[v] += own[r][v] * met;
          }
        });
        Store(total, sums[0]);
        Store(total + kLanes, sums[1]);
      }
    }
  }

  template <int Height>
  static JAXBSW_INLINE void RunRows(const Task<T>& task, Index row) {
    task.lookahead->Begin(task.arrays, row);
    for (const Step& step : task.schedule->steps) {
      const Rows<T> to = At(task, step.to, row);
      if (step.action == kSum) {
        Sum<Height>(task, step, row, task.fresh && row == task.rows.low);
      } else if (step.action == kGradient) {
        const Reading& reading = task.schedule->readings[step.readings.low];
        if (reading.form == kDown) Gradient<Height, 2>(task, step, reading, row);
        if (reading.form != kDown) Gradient<Height, 1>(task, step, reading, row);
      } else if (step.action == kClear) {
        for (Index k = 0; k < step.count; k += kLanes) {
          EachRow<Height>(to + k, [](int, T* entry) JAXBSW_LAMBDA { Store(entry, Vector{}); });
        }
      } else {
        const Rows<T> from = At(task, step.from, row);
        for (int r = 0; r < Height; ++r) Copy(from.data + r * from.pitch, to.data + r * to.pitch, step.count);
      }
    }
  }

  static JAXBSW_INLINE void Unpack(const Task<T>& task, const Total& total) {
    const Rows<T> output = task.arrays[total.buffer];
    const T* packed = task.packed + total.packed;
    for (Index k = total.owned.low; k < total.owned.high; k += kBlock) {
      for (Index t = 0; t < total.taps; ++t, packed += kBlock) {
        Copy(packed, output.data + t * output.pitch + k, std::min(kBlock, total.owned.high - k));
      }
    }
  }

  static JAXBSW_INLINE void Run(const Task<T>& task) {
    for (const Total& total : task.schedule->totals) {
      std::fill_n(task.packed + total.packed, total.taps * Ceiling(total.owned.size(), kBlock), T(0));
    }
    Index row = task.rows.low;
    for (; row + kRows <= task.rows.high; row += kRows) RunRows<kRows>(task, row);
    for (; row < task.rows.high; ++row) RunRows<1>(task, row);
    for (const Total& total : task.schedule->totals) Unpack(task, total);
  }
};

}  // namespace jaxbsw
