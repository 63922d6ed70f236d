// Short routines along a row. Each has its definition in the Python file that its comment names.
#pragma once

#include "batch.h"

namespace jaxbsw {

inline bool AllAlike(const Call& call, std::size_t arrays) {
  const auto alike = [&](const Strided& array) { return array.is(1, call.arrays[0].columns()); };
  return call.arrays.size() == arrays && std::all_of(call.arrays.begin(), call.arrays.end(), alike);
}

// chain.py. The operands are the values, and what is kept over half of each entry.
inline bool NearbySumFits(const Call& call) { return AllAlike(call, 3); }

template <typename T, int Bytes>
struct NearbySum {
  static JAXBSW_INLINE void Run(const Share& share) {
    const Index size = share.call.arrays[0].columns();
    for (Index entry = share.first; entry < share.stop; ++entry) {
      const T *values = share.call.At<T>(0, entry).data, *half = share.call.At<T>(1, entry).data;
      T* sums = share.call.At<T>(2, entry).data;
      T before = 0, after = 0;
      for (Index i = 0; i < size; ++i) sums[i] = before, before = before * (half[i] * half[i]) + values[i] * half[i];
      for (Index i = size - 1; i >= 0; --i) {
        sums[i] = values[i] + half[i] * (sums[i] + after);
        after = after * (half[i] * half[i]) + values[i] * half[i];
      }
    }
  }
};

// rows.py. The words are the steps.
inline bool BoxFilterFits(const Call& call) {
  return AllAlike(call, 2) && std::all_of(call.words.begin(), call.words.end(), [](Index step) { return step > 0; });
}

template <typename T, int Bytes>
struct BoxFilter {
  static JAXBSW_INLINE void Run(const Share& share) {
    const Index size = share.call.arrays[0].columns();
    Index widest = 0;
    for (Index step : share.call.words) widest = std::max(widest, step);
    std::vector<T> padded(size + 2 * widest);
    for (Index entry = share.first; entry < share.stop; ++entry) {
      T* __restrict sums = share.call.At<T>(1, entry).data;
      std::copy_n(share.call.At<T>(0, entry).data, size, sums);
      for (Index step : share.call.words) {
        std::copy_n(sums, size, padded.data() + widest);
        const T* old = padded.data() + widest;
        for (Index i = 0; i < size; ++i) sums[i] = old[i] + old[i - step] + old[i + step];
      }
    }
  }
};

// rows.py. The words are the first column, the stride, and whether the rows are flipped.
inline bool ShearFits(const Call& call) {
  if (call.arrays.size() != 2 || call.words.size() != 3 || (call.words[1] != 1 && call.words[1] != 2)) return false;
  return call.arrays[0].rows() == 1 || call.arrays[0].rows() == call.arrays[1].rows();
}

template <typename T, int Bytes>
struct Shear {
  static JAXBSW_INLINE void Run(const Share& share) {
    const Index start = share.call.words[0], stride = share.call.words[1], flipped = share.call.words[2];
    for (Index entry = share.first; entry < share.stop; ++entry) {
      const Matrix<T> from = share.call.At<T>(0, entry), to = share.call.At<T>(1, entry);
      for (Index t = 0; t < to.rows; ++t) {
        const T* row = from[from.rows == 1 ? 0 : flipped ? from.rows - 1 - t : t];
        if (stride == 1) Gather<1>(row, from.columns, start + t, to.columns, to[t]);
        if (stride == 2) Gather<2>(row, from.columns, start + t, to.columns, to[t]);
      }
    }
  }
};

// rows.py. The operands are one row, the places in it, and the last place that may be read.
inline bool TakeFits(const Call& call) {
  const auto& arrays = call.arrays;
  if (arrays.size() != 4 || arrays[0].rows() != 1 || !arrays[0].columns() || !arrays[2].is(1, 1)) return false;
  return arrays[3].is(arrays[1].rows(), arrays[1].columns());
}

template <typename T, int Bytes>
struct Take {
  static JAXBSW_INLINE Index Clipped(T place, Index last) { return place > 0 ? place < last ? Index(place) : last : 0; }

  static JAXBSW_INLINE void Run(const Share& share) {
    // A batch usually shares its places.
    std::vector<Index> whole(share.call.arrays[1].rows() * share.call.arrays[1].columns());
    const T* converted = nullptr;
    for (Index entry = share.first; entry < share.stop; ++entry) {
      const Matrix<T> from = share.call.At<T>(0, entry), places = share.call.At<T>(1, entry);
      const Matrix<T> to = share.call.At<T>(3, entry);
      const Index last = Clipped(*share.call.At<T>(2, entry).data, from.columns - 1);
      for (Index t = 0; t < to.rows; ++t) {
        Index* __restrict own = whole.data() + t * to.columns;
        if (places.data != converted) {
          for (Index k = 0; k < to.columns; ++k) own[k] = Clipped(places[t][k], from.columns - 1);
        }
        T* __restrict row = to[t];
        for (Index k = 0; k < to.columns; ++k) row[k] = from.data[std::min(own[k], last)];
      }
      converted = places.data;
    }
  }
};

// rows.py. The first word is the place of the stack among the arrays, which is first if it is taken apart and last if
// it is put together. The others are the phases and the first position of each part.
inline bool RestackFits(const Call& call) {
  const Index count = call.arrays.size() - 1;
  if (Index(call.words.size()) != 1 + 2 * count || (call.words[0] != 0 && call.words[0] != count)) return false;
  const Strided& stack = call.arrays[call.words[0]];
  for (Index i = 0; i < count; ++i) {
    const Index phases = call.words[1 + 2 * i];
    if (phases < 1 || stack.columns() % phases) return false;
    if (call.arrays[i + !call.words[0]].rows() * count != stack.rows()) return false;
  }
  return true;
}

template <typename T, int Bytes>
struct Restack {
  static JAXBSW_INLINE void Run(const Share& share) {
    const auto& words = share.call.words;
    const bool apart = !words[0];
    for (Index entry = share.first; entry < share.stop; ++entry) {
      const Matrix<T> stack = share.call.At<T>(words[0], entry);
      for (Index i = 0; i + 1 < Index(share.call.arrays.size()); ++i) {
        const Matrix<T> part = share.call.At<T>(i + apart, entry);
        const Index phases = words[1 + 2 * i], first = words[2 + 2 * i];
        for (Index row = 0; row < part.rows; ++row) {
          T* const stacked = stack[i * part.rows + row];
          if (phases > 1) {
            Shuffle(stacked, stack.columns, part[row], part.columns, phases, first, apart);
          } else if (apart) {
            Gather<1>(stacked, stack.columns, first, part.columns, part[row]);
          } else {
            Gather<1>(part[row], part.columns, -first, stack.columns, stacked);
          }
        }
      }
    }
  }

  static JAXBSW_INLINE void Shuffle(T* stacked, Index size, T* own, Index count, Index phases, Index first,
                                    bool apart) {
    apart ? std::fill_n(own, count, 0) : std::fill_n(stacked, size, 0);
    const Index run = size / phases, low = std::max<Index>(first, 0), high = std::min(first + count, size);
    Index turn = low / phases, phase = low % phases;
    for (Index k = low - first; k < high - first; ++k) {
      apart ? own[k] = stacked[phase * run + turn] : stacked[phase * run + turn] = own[k];
      if (++phase == phases) phase = 0, ++turn;
    }
  }
};

}  // namespace jaxbsw
