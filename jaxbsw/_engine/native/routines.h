// Everything that the library can run, by number: check a call against its arrays, and share it out between threads.
#pragma once

#include "blocks.h"
#include "elimination.h"
#include "householder.h"
#include "inclusion.h"
#include "kalman.h"
#include "products.h"
#include "rows.h"
#include "threads.h"
#include "worker.h"

namespace jaxbsw {

// In the order of ROUTINES in library.py.
enum Routine {
  kPlan,
  kProduct,
  kHouseholder,
  kElimination,
  kKalman,
  kNearbySum,
  kBoxFilter,
  kRestack,
  kBlocks,
  kInclusion
};

// The first four words are the `Counts`, and the rest is the program. The arrays are contiguous.
template <typename T>
bool RunPlan(xla::ffi::ThreadPool* pool, const Call& call, Index operands, int instructions) {
  if (call.words.size() < 4) return false;
  Job job{{}, {}, {call.words[0], call.words[1], call.words[2], call.words[3]}};
  std::vector<Index> entries;
  for (const Strided& array : call.arrays) {
    entries.push_back(1);
    for (Index size : array.shape) entries.back() *= size;
    job.buffers.push_back(array.data);
  }
  const Counts counts = job.counts;
  if (!Reader(call.words.data() + 4, call.words.size() - 4).Read(entries, operands, counts, job.program)) return false;
  Index longest = 0;
  for (const Variable& variable : job.program.variables) longest = std::max(longest, variable.size);
  const Index tasks = counts.tiles * counts.groups * counts.parts;
  const Index count = WorkersFor(pool, counts.groups * counts.rows * longest, tasks);
  std::vector<Worker<T>> workers;
  for (Index i = 0; i < count; ++i) workers.emplace_back(job, RunnerFor<Engine, T, Task<T>>(instructions));
  InParallel(pool, count, tasks, [&](Index task, Index worker) { workers[worker].Run(task); });
  return true;
}

template <template <typename, int> class Code, typename T>
bool RunBatch(xla::ffi::ThreadPool* pool, const Call& call, bool (*fits)(const Call&), int instructions) {
  if (!call.Broadcasts() || !fits(call)) return false;
  Index work = 0;
  for (const Strided& array : call.arrays) work += array.rows() * array.columns();
  const Index entries = call.entries(), workers = WorkersFor(pool, entries * work, entries);
  const Index tasks = std::min(workers > 1 ? 2 * workers : 1, entries);
  const auto run = RunnerFor<Code, T, Share>(instructions).run;
  InParallel(pool, workers, tasks,
             [&](Index i, Index) { run({call, entries * i / tasks, entries * (i + 1) / tasks}); });
  return true;
}

// It returns false if the call does not fit its arrays.
template <typename T>
bool Run(xla::ffi::ThreadPool* pool, Index routine, const Call& call, Index operands, int instructions) {
  switch (call.arrays.empty() ? -1 : routine) {
    case kPlan:
      return RunPlan<T>(pool, call, operands, instructions);
    case kProduct:
      return RunBatch<Product, T>(pool, call, ProductFits, instructions);
    case kHouseholder:
      return RunBatch<Householder, T>(pool, call, HouseholderFits, instructions);
    case kElimination:
      return RunBatch<Elimination, T>(pool, call, EliminationFits, instructions);
    case kKalman:
      return RunBatch<Kalman, T>(pool, call, KalmanFits, instructions);
    case kNearbySum:
      return RunBatch<NearbySum, T>(pool, call, NearbySumFits, instructions);
    case kBoxFilter:
      return RunBatch<BoxFilter, T>(pool, call, BoxFilterFits, instructions);
    case kRestack:
      return RunBatch<Restack, T>(pool, call, RestackFits, instructions);
    case kBlocks:
      return RunBatch<Blocks, T>(pool, call, BlocksFit, instructions);
    case kInclusion:
      return RunBatch<Inclusion, T>(pool, call, InclusionFits, instructions);
  }
  return false;
}

}  // namespace jaxbsw
