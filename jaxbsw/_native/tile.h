// One tile of one pass, for a few rows. It is written once in GCC's and Clang's portable vector types, and compiled
// for each width of vector.
#pragma once

#include <algorithm>
#include <type_traits>
#include <utility>

#include "program.h"

// Everything is inlined into the functions of instructions.h, and so takes on their instruction set.
#define JAXBSW_LAMBDA __attribute__((always_inline))
#define JAXBSW_INLINE inline JAXBSW_LAMBDA
#if defined(__clang__)
#define JAXBSW_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define JAXBSW_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, Places{__VA_ARGS__})
#endif

namespace jaxbsw {

// The rows that share each load of a weight.
constexpr int kRows = 4;
// How far ahead a single row fetches its weights.
constexpr int kBlocksAhead = 32;

template <typename T>
struct Tile {
  const Pass* pass;
  const Index* sizes;
  T* const* arrays;  // at the first row of the task
  const T* weights;
  T* locals;  // kRows rows for each, of tile + 2 margin entries
  Index first, rows;
  Index rows_left;  // in the arrays, from the first row of the task on
  Index fresh;      // the arrays before this one are not in the cache
};

JAXBSW_INLINE void Fetch(std::uintptr_t address) { __builtin_prefetch(reinterpret_cast<const void*>(address), 0, 2); }

// The memory that a tile will store to, and that the next will load. It is fetched a little at a time during the
// sums, so that waiting for it costs nothing.
class Lookahead {
 public:
  JAXBSW_INLINE void Add(const void* begin, Index bytes) {
    if (count_ == kMost) return;
    next_[count_] = reinterpret_cast<std::uintptr_t>(begin);
    ends_[count_] = next_[count_] + bytes;
    ++count_;
  }

  JAXBSW_INLINE void Advance(Index lines) {
    if (done_ == count_) return;
    const std::uintptr_t from = next_[done_], to = from + lines * kBlockBytes;
    for (std::uintptr_t line = from; line < to; line += kBlockBytes) Fetch(line);
    next_[done_] = to;
    done_ += to >= ends_[done_];
  }

 private:
  static constexpr int kMost = 64;
  std::uintptr_t next_[kMost], ends_[kMost];
  int count_ = 0, done_ = 0;
};

template <typename T, int Bytes>
struct Engine {
  typedef T Vector __attribute__((vector_size(Bytes)));
  // Clang 14 to 16 drop an `aligned` attribute from a typedef in a template, but honour a packed struct.
  struct __attribute__((packed, may_alias)) Unaligned {
    Vector entries;
    JAXBSW_INLINE operator Vector() const { return entries; }
    JAXBSW_INLINE void operator=(const Vector& vector) { entries = vector; }
  };
  typedef std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t> Place;
  typedef Place Places __attribute__((vector_size(Bytes)));
  static constexpr Index kWidth = Bytes / sizeof(T), kLanes = kBlockBytes / sizeof(T), kVectors = kLanes / kWidth;

  static JAXBSW_INLINE Unaligned& At(const T* place) { return *reinterpret_cast<Unaligned*>(const_cast<T*>(place)); }

  // The positions from `begin` to `end` whose entries all lie in low .. high - 1.
  static JAXBSW_INLINE std::pair<Index, Index> Inside(const Step& step, Index stride, Index begin, Index end) {
    const Index low = step.low - step.offset, high = step.high - step.offset;
    const Index from = std::clamp(stride == 1 ? low : (low + 1) >> 1, begin, end);
    return {from, std::clamp(stride == 1 ? high : high >> 1, from, end)};
  }

  // Call move(k) for vectors that cover 0 .. count - 1. But for the first and the last, they begin `skip` entries
  // beyond a multiple of the width, where the stores are aligned.
  template <typename Move>
  static JAXBSW_INLINE void Cover(Index count, Index skip, Move move) {
    if (skip && skip < count - kWidth) move(0);
    for (Index k = skip < count - kWidth ? skip : 0; k < count - kWidth; k += kWidth) move(k);
    move(count - kWidth);
  }

  static JAXBSW_INLINE Index Misalignment(const T* place) {
    return -reinterpret_cast<std::uintptr_t>(place) % Bytes / sizeof(T);
  }

  static JAXBSW_INLINE void Copy(const T* from, T* to, Index count) {
    Cover(count, Misalignment(to), [=](Index k) JAXBSW_LAMBDA { At(to + k) = At(from + k); });
  }

  template <std::size_t... I>
  static JAXBSW_INLINE void Split(const T* from, T* even, T* odd, Index count, std::index_sequence<I...>) {
    Cover(count, Misalignment(even), [=](Index k) JAXBSW_LAMBDA {
      const Vector low = At(from + 2 * k), high = At(from + 2 * k + kWidth);
      At(even + k) = JAXBSW_SHUFFLE(low, high, (2 * I)...);
      At(odd + k) = JAXBSW_SHUFFLE(low, high, (2 * I + 1)...);
    });
  }

  template <std::size_t... I>
  static JAXBSW_INLINE void Merge(const T* even, const T* odd, T* to, Index count, std::index_sequence<I...>) {
    Cover(count, Misalignment(to) / 2, [=](Index k) JAXBSW_LAMBDA {
      const Vector a = At(even + k), b = At(odd + k);
      At(to + 2 * k) = JAXBSW_SHUFFLE(a, b, (I / 2 + I % 2 * kWidth)...);
      At(to + 2 * k + kWidth) = JAXBSW_SHUFFLE(a, b, (I / 2 + I % 2 * kWidth + kWidth / 2)...);
    });
  }

  static JAXBSW_INLINE void Clear(T* begin, T* end) {
    if (end - begin >= kWidth) return Cover(end - begin, 0, [=](Index k) JAXBSW_LAMBDA { At(begin + k) = Vector{}; });
    for (; begin < end; ++begin) *const_cast<volatile T*>(begin) = 0;  // no call of memset for so few
  }

  // In these three, a local array's entry 0 is the tile's first position.
  static JAXBSW_INLINE void Load(const Step& step, const T* array, T* even, T* odd, Index first, Index count) {
    const Index stride = odd ? 2 : 1, begin = first - step.before, end = first + count + step.after;
    const auto [from, to] = Inside(step, stride, begin, end);
    for (T* local : {even, odd ? odd : even}) {
      Clear(local + (begin - first), local + (from - first));
      Clear(local + (to - first), local + (end - first));
    }
    const auto one = [&](Index k) JAXBSW_LAMBDA {
      const Index i = stride * k + step.offset;
      if (i >= step.low && i < step.high) even[k - first] = array[i];
      if (odd && i + 1 >= step.low && i + 1 < step.high) odd[k - first] = array[i + 1];
    };
    // The pairs at the ends may lie half inside.
    if (from > begin) one(from - 1);
    if (to < end) one(to);
    if (to - from < kWidth) {
      for (Index k = from; k < to; ++k) one(k);
    } else if (const T* source = array + (stride * from + step.offset); odd) {
      Split(source, even + (from - first), odd + (from - first), to - from, std::make_index_sequence<kWidth>());
    } else {
      Copy(source, even + (from - first), to - from);
    }
  }

  static JAXBSW_INLINE void Store(const Step& step, T* array, Index size, const T* even, const T* odd, Index first,
                                  Index count) {
    const Index stride = odd ? 2 : 1;
    auto [from, to] = Inside(step, stride, first, first + count);
    if (to - from < kWidth) to = from;
    for (const auto& [low, high] : {std::pair{first, from}, std::pair{to, first + count}}) {
      const Index stop = std::min(stride * high + step.offset, size);
      for (Index i = std::max<Index>(stride * low + step.offset, 0); i < stop; ++i) {
        const Index slot = i - step.offset - stride * first;
        array[i] = i < step.low || i >= step.high ? 0 : !odd ? even[slot] : (slot & 1 ? odd : even)[slot >> 1];
      }
    }
    if (from == to) return;
    T* target = array + (stride * from + step.offset);
    if (!odd) return Copy(even + (from - first), target, to - from);
    Merge(even + (from - first), odd + (from - first), target, to - from, std::make_index_sequence<kWidth>());
  }

  // `Blocks` blocks of lanes at once, so that one row too has enough sums in flight.
  template <int Rows, int Blocks>
  static JAXBSW_INLINE void SumBlocks(const Step& step, const T* weights, T* locals, Index span) {
    constexpr int kCount = Blocks * kVectors;
    const Index taps = step.taps.size();
    Vector sums[Rows][kCount] = {};
    if (step.second >= 0) {
      const T* source = locals + step.second * kRows * span + step.offset;
#pragma GCC unroll 16
      for (int i = 0; i < Rows * kCount; ++i)
        sums[i / kCount][i % kCount] = At(source + i / kCount * span + i % kCount * kWidth);
    }
    for (const Tap& tap : step.taps) {
      const T* source = locals + tap.local * kRows * span + tap.offset;
#pragma GCC unroll 16
      for (int v = 0; v < kCount; ++v) {
        const Vector weight = At(weights + v / kVectors * taps * kLanes + v % kVectors * kWidth);
#pragma GCC unroll 4
        for (int r = 0; r < Rows; ++r) sums[r][v] += weight * At(source + r * span + v * kWidth).entries;
      }
      if constexpr (Rows == 1) {  // one row is bound by reading the weights
        for (int b = 0; b < Blocks; ++b)
          Fetch(reinterpret_cast<std::uintptr_t>(weights) + (b + kBlocksAhead) * taps * kBlockBytes);
      }
      weights += kLanes;
    }
    T* target = locals + step.local * kRows * span;
#pragma GCC unroll 16
    for (int i = 0; i < Rows * kCount; ++i)
      At(target + i / kCount * span + i % kCount * kWidth) = sums[i / kCount][i % kCount];
  }

  template <int Rows>
  static JAXBSW_INLINE void Sum(const Step& step, const T* weights, T* locals, Index span, Index first, Index count,
                                Lookahead& ahead) {
    constexpr int kBlocks = std::clamp<int>(8 / (Rows * kVectors), 1, 4);
    const Index begin = first - step.before, end = first + count + step.after, taps = step.taps.size();
    const Index from = std::max<Index>(begin, 0), to = std::max(from, std::min(end, step.high));
    weights += step.weights * kLanes;
    const Index lines = (Rows * kBlocks * taps + 3) / 4;  // one for every four products
    Index k = from;
    for (; k + kBlocks * kLanes <= to; k += kBlocks * kLanes) {
      ahead.Advance(lines);
      SumBlocks<Rows, kBlocks>(step, weights + k * taps, locals + (k - first), span);
    }
    for (; k < to; k += kLanes) SumBlocks<Rows, 1>(step, weights + k * taps, locals + (k - first), span);
    for (int r = 0; r < Rows; ++r) {
      T* target = locals + (step.local * kRows + r) * span;
      Clear(target + (begin - first), target + (from - first));
      Clear(target + (to - first), target + (end - first));
    }
  }

  template <int Rows>
  static JAXBSW_INLINE void RunRows(const Tile<T>& tile, Index row) {
    const Pass& pass = *tile.pass;
    const Index span = pass.tile + 2 * pass.margin, count = std::min(pass.tile, pass.length - tile.first);
    T* locals = tile.locals + pass.margin;
    Lookahead ahead;
    for (const Step& step : pass.steps) {
      if (step.kind == kSum || step.array >= tile.fresh) continue;
      // After these rows come the next ones, then the next tile, and then most likely the rows below.
      const bool below = row + Rows < tile.rows, last = tile.first + count == pass.length, load = step.kind == kLoad;
      const Index top = !load ? row : below || last ? row + Rows : 0, size = tile.sizes[step.array];
      const Index first = !load || below ? tile.first : last ? 0 : tile.first + count, stride = step.second < 0 ? 1 : 2;
      if (top + Rows > tile.rows_left) continue;
      for (int r = 0; r < Rows; ++r) {
        ahead.Add(tile.arrays[step.array] + (top + r) * size + std::min(stride * first, size),
                  stride * count * sizeof(T));
      }
    }
    for (const Step& step : pass.steps) {
      if (step.kind == kSum) {
        Sum<Rows>(step, tile.weights, locals, span, tile.first, RoundUp(count, kLanes), ahead);
        continue;
      }
      const Index size = tile.sizes[step.array];
      for (int r = 0; r < Rows; ++r) {
        T* array = tile.arrays[step.array] + (row + r) * size;
        T* even = locals + (step.local * kRows + r) * span;
        T* odd = step.second < 0 ? nullptr : locals + (step.second * kRows + r) * span;
        if (step.kind == kLoad) Load(step, array, even, odd, tile.first, count);
        if (step.kind == kStore) Store(step, array, size, even, odd, tile.first, count);
      }
    }
  }

  static JAXBSW_INLINE void Run(const Tile<T>& tile) {
    Index row = 0;
    for (; row + kRows <= tile.rows; row += kRows) RunRows<kRows>(tile, row);
    for (; row < tile.rows; ++row) RunRows<1>(tile, row);
  }
};

}  // namespace jaxbsw
