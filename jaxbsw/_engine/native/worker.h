// What a thread does with the tasks of one call.
#pragma once

#include <memory>

#include "engine.h"
#include "instructions.h"

namespace jaxbsw {

constexpr Index kCacheLine = 64;

struct Job {
  Program program;
  std::vector<void*> buffers;
  Counts counts;
};

// What one thread keeps from task to task: the schedule and the packed weights of its last tile.
template <typename T>
class Worker {
 public:
  Worker(const Job& job, Runner<Task<T>> runner)
      : job_(job),
        counts_(job.counts),
        runner_(runner),
        schedule_(job.program, job.buffers.size(), runner.lanes, counts_.rows != 1 && counts_.rows != kRows) {}

  void Run(Index task) {
    const Index part = task % counts_.parts, group = task / counts_.parts % counts_.groups;
    const Index tile = task / counts_.parts / counts_.groups;
    if (tile != tile_ || group != group_) fresh_ = true;
    group_ = group;
    if (std::exchange(tile_, tile) != tile) Prepare();
    for (const Variable& variable : job_.program.variables) {
      if (variable.buffer < 0) continue;
      // The gradients of a part stand together.
      const Index first = variable.taps && !variable.terms.empty() ? part * counts_.groups + group : group;
      const Index row = first * (variable.taps ? variable.taps : counts_.rows);
      arrays_[variable.buffer] = {static_cast<T*>(job_.buffers[variable.buffer]) + row * variable.size, variable.size};
    }
    const Range rows{FirstRow(part), FirstRow(part + 1)};
    runner_.run({&schedule_, arrays_.data(), Index(job_.buffers.size()), packed_, sources_.data(), fresh_, rows});
    fresh_ = fresh_ && rows.empty();
  }

 private:
  Index FirstRow(Index part) const {
    return std::min(Ceiling(counts_.rows * part / counts_.parts, kRows), counts_.rows);
  }

  void Prepare() {
    schedule_.Prepare(tile_, counts_.tiles);
    const Index slot = std::min<Index>(kRows, counts_.rows) * schedule_.pitch, packed = Ceiling(schedule_.packed, 16);
    if (const Index count = packed + schedule_.slots * slot + kCacheLine; count > room_) {
      room_ = count + count / 8;  // tiles differ a little
      memory_.reset(new T[room_]);
    }
    packed_ = reinterpret_cast<T*>(Ceiling(reinterpret_cast<std::intptr_t>(memory_.get()), kCacheLine));
    sources_.resize(schedule_.readings.size());
    arrays_.resize(job_.buffers.size());
    for (Index i = 0; i < schedule_.slots; ++i) arrays_.push_back({packed_ + packed + i * slot, schedule_.pitch});
  }

  const Job& job_;
  const Counts counts_;
  const Runner<Task<T>> runner_;
  Schedule schedule_;
  Index tile_ = -1, group_ = -1, room_ = 0;
  bool fresh_ = true;
  std::unique_ptr<T[]> memory_;
  T* packed_ = nullptr;
  std::vector<Rows<T>> arrays_;
  std::vector<Source<T>> sources_;
};

}  // namespace jaxbsw
