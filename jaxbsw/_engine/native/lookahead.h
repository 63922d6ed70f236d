// Fetch the rows of inputs and outputs into the cache before the sums come to them.
//
// Only some of the sums touch memory. They would wait for it, while the others leave it idle. Instead, every block asks
// for a few cache lines: first of the outputs of the present rows, and then of the inputs of the next.
#pragma once

#include "schedule.h"
#include "vectors.h"

namespace jaxbsw {

constexpr Index kCacheLine = 64;

template <typename T, int Height>
class Lookahead {
 public:
  void Prepare(const Program& program, const Counts& counts, const Schedule& schedule, Index tile) {
    runs_.clear();
    Index bytes = 0, blocks = 0;
    for (bool inputs : {false, true}) {
      for (const Variable& variable : program.variables) {
        if (variable.buffer < 0 || variable.taps || variable.terms.empty() != inputs) continue;
        const Range share{variable.size * tile / counts.tiles, variable.size * (tile + 1) / counts.tiles};
        for (Index r = 0; r < Height; ++r) runs_.push_back({variable.buffer, inputs ? Height + r : r, share});
        bytes += share.size() * sizeof(T);
      }
    }
    for (const Step& step : schedule.steps) blocks += step.action == kSum ? step.count : 0;
    if (bytes * counts.tiles * counts.rows * counts.groups < kCachedBytes) runs_.clear();
    lines_ = Height * bytes / kCacheLine / std::max<Index>(blocks, 1) + 1;
  }

  // The steps begin anew, at this `row`. `arrays` has the buffers.
  void Begin(const Rows<T>* arrays, Index row) { arrays_ = arrays, row_ = row, begun_ = next_ = end_ = 0; }

  JAXBSW_INLINE void Advance() {
    if (next_ >= end_) {
      if (begun_ == runs_.size()) return;
      const auto [buffer, row, positions] = runs_[begun_++];
      const Index entry = (row_ + row) * arrays_[buffer].pitch + positions.low;
      next_ = reinterpret_cast<std::uintptr_t>(arrays_[buffer].data) + entry * sizeof(T);
      end_ = next_ + positions.size() * sizeof(T);
    }
    for (Index i = 0; i < lines_; ++i, next_ += kCacheLine) __builtin_prefetch(reinterpret_cast<const void*>(next_));
  }

 private:
  static constexpr Index kCachedBytes = 1 << 22;  // signals that take less are likely to be in a cache already

  struct Run {
    Index buffer, row;  // counted from the first of the present rows
    Range positions;
  };

  std::vector<Run> runs_;
  const Rows<T>* arrays_ = nullptr;
  Index row_ = 0, lines_ = 0;
  std::size_t begun_ = 0;
  std::uintptr_t next_ = 0, end_ = 0;  // not pointers, since they run past the last row; a fetch there is harmless
};

}  // namespace jaxbsw
