// Run a stream on a *strip* of series that lie side by side. They fill the lanes of a vector, and share each weight.
#pragma once

#include "stream.h"
#include "vectors.h"

namespace jaxbsw {

// The taps of so many lines are listed at a time.
constexpr Index kListed = 32;

// A line of a signal, and its weight in the line that is being summed.
template <typename T>
struct Tap {
  const T* line;
  T weight;
};

// `arrays` has the buffers, and the signals among them begin at the first series of the strip.
template <typename T>
struct Strip {
  const Stream* stream;
  const Rows<T>* arrays;
  Rows<T> scratch;
  Tap<T>* taps;  // room for the lists
  Index most_taps, width;
};

template <typename T, int Bytes>
struct StripEngine : Vectors<T, Bytes> {
  using Base = Vectors<T, Bytes>;
  using Base::kLanes, Base::Load, Base::Store;
  using typename Base::Vector;

  // Those of an input, or of the ring of a piece.
  struct Lines {
    Rows<T> rows;
    Index mask;

    JAXBSW_INLINE T* operator[](Index k) const { return rows.data + (k & mask) * rows.pitch; }
  };

  static JAXBSW_INLINE Lines RingOf(const Strip<T>& strip, Index piece) {
    const Ring ring = strip.stream->rings[piece];
    return {strip.scratch + ring.first * strip.scratch.pitch, ring.size - 1};
  }

  static JAXBSW_INLINE Lines Source(const Strip<T>& strip, const Use& use, int side) {
    return use.pieces[side] < 0 ? Lines{strip.arrays[Factor(*use.term, side)], -1} : RingOf(strip, use.pieces[side]);
  }

  // The `rows` in which a tap meets one of these `columns`. Row i meets column stride * i + offset.
  static JAXBSW_INLINE Range RowsOfTap(Index stride, Index offset, Range rows, Range columns) {
    const Index halve = stride - 1;
    return rows.within({(columns.low - offset + halve) >> halve, (columns.high - offset + halve) >> halve});
  }

  // Append the taps of one term to the list of each of these lines. That of line k ends at `ends[k - first]`.
  static JAXBSW_INLINE void Collect(const Strip<T>& strip, const Use& use, Range lines, Index first, Tap<T>** ends) {
    const Term term = *use.term;
    const bool transposed = term.columns == kResult;
    const Lines source = Source(strip, use, transposed ? kOfRows : kOfColumns);
    const Range whole = strip.stream->needs.Whole(transposed ? term.rows : term.columns);
    const T sign = term.sign;
    for (Index t = 0; t < term.taps; ++t) {
      const Index offset = term.start + term.spacing * t;
      const Range rows = RowsOfTap(term.stride, offset, transposed ? whole : lines, transposed ? lines : whole);
      const auto each = [&](auto append) JAXBSW_LAMBDA {
        if (transposed) {
          for (Index i = rows.low; i < rows.high; ++i) append(ends[term.stride * i + offset - first], source[i], i);
        } else {
          for (Index i = rows.low; i < rows.high; ++i) append(ends[i - first], source[term.stride * i + offset], i);
        }
      };
      if (term.weights == kOnes) {
        each([&](Tap<T>*& end, const T* line, Index) JAXBSW_LAMBDA { *end++ = {line, sign}; });
        continue;
      }
      const T* weights = strip.arrays[term.weights].data + t * strip.arrays[term.weights].pitch;
      if (term.masks) {
        each([&](Tap<T>*& end, const T* line, Index i) JAXBSW_LAMBDA { *end = {line, sign}, end += weights[i] != 0; });
      } else {
        each([&](Tap<T>*& end, const T* line, Index i) JAXBSW_LAMBDA { *end++ = {line, sign * weights[i]}; });
      }
    }
  }

  // So many vectors from series i on go `to` a line, and perhaps `also` to another.
  template <int Count>
  static JAXBSW_INLINE void AddTaps(const Tap<T>* tap, const Tap<T>* last, Index i, T* to, T* also) {
    Vector sums[Count] = {};
    for (; tap < last; ++tap) {
      const T* line = tap->line + i;
      asm("" : "+r"(line));  // an address without an index lets the load and the product be one operation
      JAXBSW_UNROLLED for (int v = 0; v < Count; ++v) sums[v] += tap->weight * Load(line + v * kLanes);
    }
    JAXBSW_UNROLLED for (int v = 0; v < Count; ++v) Store(to + i + v * kLanes, sums[v]);
    if (!also) return;
    JAXBSW_UNROLLED for (int v = 0; v < Count; ++v) Store(also + i + v * kLanes, sums[v]);
  }

  static JAXBSW_INLINE void SumLine(const Tap<T>* first, const Tap<T>* last, Index width, T* to, T* also) {
    Index i = 0;
    for (; i + 8 * kLanes <= width; i += 8 * kLanes) AddTaps<8>(first, last, i, to, also);
    if (i + 4 * kLanes <= width) AddTaps<4>(first, last, i, to, also), i += 4 * kLanes;
    if (i + 2 * kLanes <= width) AddTaps<2>(first, last, i, to, also), i += 2 * kLanes;
    if (width >= kLanes) {
      // The last vector may overlap the one before it.
      for (; i < width; i += kLanes) AddTaps<1>(first, last, std::min(i, width - kLanes), to, also);
    }
    for (; i < width; ++i) {
      T sum = 0;
      for (const Tap<T>* tap = first; tap < last; ++tap) sum += tap->weight * tap->line[i];
      to[i] = sum;
      if (also) also[i] = sum;
    }
  }

  static JAXBSW_INLINE void Sum(const Strip<T>& strip, const Stage& stage) {
    const Needs& needs = strip.stream->needs;
    const Piece& piece = needs.pieces[stage.piece];
    const Index buffer = strip.stream->program.variables[piece.variable].buffer;
    const Lines ring = RingOf(strip, stage.piece);
    for (Index first = stage.lines.low; first < stage.lines.high; first += kListed) {
      const Range lines = stage.lines.within({first, first + kListed});
      const auto list = [&](Index k) JAXBSW_LAMBDA { return strip.taps + (k - first) * strip.most_taps; };
      Tap<T>* ends[kListed];
      for (Index k = first; k < lines.high; ++k) ends[k - first] = list(k);
      for (Index i = piece.uses.low; i < piece.uses.high; ++i) {
        const Range own = lines.within(needs.uses[i].blocks);
        if (!own.empty()) Collect(strip, needs.uses[i], own, first, ends);
      }
      for (Index k = first; k < lines.high; ++k) {
        T* const kept = piece.last_reader >= 0 ? ring[k] : nullptr;
        T* const output = piece.owned.holds(k) ? Lines{strip.arrays[buffer], -1}[k] : nullptr;
        SumLine(list(k), ends[k - first], strip.width, kept ? kept : output, kept ? output : nullptr);
      }
    }
  }

  static JAXBSW_INLINE T Dot(const T* a, const T* b, Index width) {
    Vector sums[4] = {};
    Index i = 0;
    for (; i + 4 * kLanes <= width; i += 4 * kLanes) {
      JAXBSW_UNROLLED for (int v = 0; v < 4; ++v) sums[v] += Load(a + i + v * kLanes) * Load(b + i + v * kLanes);
    }
    for (; i + kLanes <= width; i += kLanes) sums[0] += Load(a + i) * Load(b + i);
    const Vector lanes = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    T sum = 0;
    JAXBSW_UNROLLED for (int lane = 0; lane < kLanes / 2; ++lane) sum += lanes[lane] + lanes[lane + kLanes / 2];
    for (; i < width; ++i) sum += a[i] * b[i];
    return sum;
  }

  // It is added to what the earlier strips gave.
  static JAXBSW_INLINE void Gradient(const Strip<T>& strip, const Stage& stage) {
    const Needs& needs = strip.stream->needs;
    const Piece& piece = needs.pieces[stage.piece];
    const Rows<T> total = strip.arrays[strip.stream->program.variables[piece.variable].buffer];
    for (Index i = piece.uses.low; i < piece.uses.high; ++i) {
      const Term& term = *needs.uses[i].term;
      const Lines rows = Source(strip, needs.uses[i], kOfRows), columns = Source(strip, needs.uses[i], kOfColumns);
      const Range lines = stage.lines.within(needs.uses[i].blocks), whole = needs.Whole(term.columns);
      for (Index k = lines.low; k < lines.high; ++k) {
        for (Index t = 0; t < term.taps; ++t) {
          const Index column = term.stride * k + term.start + term.spacing * t;
          if (!whole.holds(column)) continue;
          total.data[t * total.pitch + k] += term.sign * Dot(rows[k], columns[column], strip.width);
        }
      }
    }
  }

  static JAXBSW_INLINE void Run(const Strip<T>& strip) {
    const Stream& stream = *strip.stream;
    for (const Stage& stage : stream.stages) {
      const bool is_gradient = stream.program.variables[stream.needs.pieces[stage.piece].variable].taps;
      is_gradient ? Gradient(strip, stage) : Sum(strip, stage);
    }
  }
};

}  // namespace jaxbsw
