// What a thread does with the tasks of one call.
#pragma once

#include <memory>

#include "engine.h"
#include "instructions.h"
#include "strip.h"

namespace jaxbsw {

struct Job {
  Program program;
  Counts counts;
  std::vector<void*> arrays;  // the operands and the results
};

// One part of the batch, in one tile and one group.
struct Portion {
  Index part, group, tile;

  Portion(const Counts& counts, Index task)
      : part(task % counts.parts),
        group(task / counts.parts % counts.groups),
        tile(task / counts.parts / counts.groups) {}
};

// Where each buffer holds the portion's group. The gradients of a part stand together.
template <typename T>
void FindArrays(const Job& job, const Portion& portion, Rows<T>* arrays) {
  const Counts& counts = job.counts;
  for (const Variable& variable : job.program.variables) {
    if (variable.buffer < 0) continue;
    const bool is_gradient = variable.taps && !variable.terms.empty();
    const Index group = (is_gradient ? portion.part * counts.groups : 0) + portion.group;
    const Index rows = variable.taps ? variable.taps : counts.rows * counts.inner;
    const Home home = job.program.homes[variable.buffer];
    T* const data = static_cast<T*>(job.arrays[home.array]) + home.entry;
    arrays[variable.buffer] = {data + group * rows * variable.size, variable.size};
  }
}

// Memory that begins at a cache line, and only grows.
template <typename T>
class Scratch {
 public:
  T* Reserve(Index count) {
    if (count + kCacheLine > room_) {
      const Index room = count + count / 8 + kCacheLine;  // tiles differ a little
      memory_.reset(new T[room]);
      room_ = room;
    }
    return reinterpret_cast<T*>(Ceiling(reinterpret_cast<std::intptr_t>(memory_.get()), kCacheLine));
  }

 private:
  Index room_ = 0;
  std::unique_ptr<T[]> memory_;
};

// For series along the last axis. From task to task it keeps the schedule and the packed weights of its last tile.
template <typename T>
class RowWorker {
 public:
  RowWorker(const Job& job, int instructions)
      : job_(job),
        counts_(job.counts),
        runner_(RunnerFor<Engine, T, Task<T>>(instructions)),
        schedule_(job.program, job.program.homes.size(), runner_.lanes, counts_.rows != 1 && counts_.rows != kRows) {}

  // The job has new arrays.
  void ForgetWeights() { fresh_ = true; }

  void Run(Index task) {
    const Portion portion(counts_, task);
    if (portion.tile != tile_ || portion.group != group_) fresh_ = true;
    group_ = portion.group;
    if (tile_ != portion.tile) Prepare(portion.tile);
    FindArrays(job_, portion, arrays_.data());
    const Range rows{FirstRow(portion.part), FirstRow(portion.part + 1)};
    runner_.run({&schedule_, &lookahead_, arrays_.data(), Index(job_.program.homes.size()), packed_, sources_.data(),
                 fresh_, rows});
    fresh_ = fresh_ && rows.empty();
  }

 private:
  Index FirstRow(Index part) const {
    return std::min(Ceiling(counts_.rows * part / counts_.parts, kRows), counts_.rows);
  }

  void Prepare(Index tile) {
    tile_ = -1;  // in case memory runs out
    schedule_.Prepare(tile, counts_.tiles);
    const Index slot = std::min<Index>(kRows, counts_.rows) * schedule_.pitch, packed = Ceiling(schedule_.packed, 16);
    packed_ = scratch_.Reserve(packed + schedule_.slots * slot);
    sources_.resize(schedule_.readings.size());
    arrays_.resize(job_.program.homes.size());
    for (Index i = 0; i < schedule_.slots; ++i) arrays_.push_back({packed_ + packed + i * slot, schedule_.pitch});
    lookahead_.Prepare(job_.program, counts_, schedule_, tile);
    tile_ = tile;
  }

  const Job& job_;
  const Counts counts_;
  const Runner<Task<T>> runner_;
  Schedule schedule_;
  Lookahead<T, kRows> lookahead_;
  Index tile_ = -1, group_ = -1;
  bool fresh_ = true;
  Scratch<T> scratch_;
  T* packed_ = nullptr;
  std::vector<Rows<T>> arrays_;
  std::vector<Source<T>> sources_;
};

// For series along another axis. A part is a share of the series of all rows, and is cut into strips.
template <typename T>
class StripWorker {
 public:
  StripWorker(const Job& job, int instructions)
      : job_(job),
        counts_(job.counts),
        runner_(RunnerFor<StripEngine, T, Strip<T>>(instructions)),
        stream_(job.program, std::max<Index>(kRoundBytes / sizeof(T) / std::min(counts_.inner, kWidest), 1)),
        arrays_(job.program.homes.size()) {
    for (const Variable& variable : job.program.variables) {
      Index taps = 0;
      for (const Term& term : variable.terms) taps += term.taps;
      most_taps_ = std::max(most_taps_, taps);
    }
    taps_.resize(kListed * most_taps_);
  }

  void Run(Index task) {
    const Portion portion(counts_, task);
    if (std::exchange(tile_, portion.tile) != portion.tile) stream_.Prepare(tile_, counts_.tiles);
    FindArrays(job_, portion, arrays_.data());
    ClearGradients();
    const Index fitting = Floor(kRingBytes / sizeof(T) / std::max<Index>(stream_.lines, 1), kNarrowest);
    const Index widest = std::clamp<Index>(fitting, kNarrowest, kWidest);
    // An odd number of cache lines keeps the lines of a ring off each other's sets.
    const Index pitch = Ceiling(std::min(widest, counts_.inner), 2 * kLine) + kLine;
    const Rows<T> scratch{scratch_.Reserve(stream_.lines * pitch), pitch};
    for (Index series = FirstSeries(portion.part), stop = FirstSeries(portion.part + 1); series < stop;) {
      const Index row = series / counts_.inner, first = series % counts_.inner;
      const Index width = std::min({widest, counts_.inner - first, stop - series});
      FindArrays(job_, portion, arrays_.data());
      for (const Variable& variable : job_.program.variables) {
        if (variable.buffer < 0 || variable.taps) continue;
        Rows<T>& array = arrays_[variable.buffer];
        array = {array.data + row * variable.size * counts_.inner + first, counts_.inner};
      }
      runner_.run({&stream_, arrays_.data(), scratch, taps_.data(), most_taps_, width});
      series += width;
    }
  }

 private:
  // In entries: a cache line, and the limits of a strip. Wide ones are best, since they read memory in long runs.
  static constexpr Index kLine = kCacheLine / sizeof(T), kNarrowest = 4 * kLine, kWidest = 64 * kLine;
  // The most that the rings should take, and about what a round adds to one of them.
  static constexpr Index kRingBytes = 1 << 21, kRoundBytes = 1 << 15;

  Index FirstSeries(Index part) const {
    const Index series = counts_.rows * counts_.inner * part / counts_.parts, first = series % counts_.inner;
    return series - first + Floor(first, kNarrowest);
  }

  void ClearGradients() {
    for (const Piece& piece : stream_.needs.pieces) {
      const Variable& variable = job_.program.variables[piece.variable];
      for (Index t = 0; t < variable.taps; ++t) {
        std::fill_n(arrays_[variable.buffer].data + t * variable.size + piece.owned.low, piece.owned.size(), T(0));
      }
    }
  }

  const Job& job_;
  const Counts counts_;
  const Runner<Strip<T>> runner_;
  Stream stream_;
  Index tile_ = -1, most_taps_ = 0;
  Scratch<T> scratch_;
  std::vector<Rows<T>> arrays_;
  std::vector<Tap<T>> taps_;
};

}  // namespace jaxbsw
