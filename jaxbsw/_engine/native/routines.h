// Everything that the library can run, by number: check a call against its arrays, and share it out between threads.
#pragma once

#include "blocks.h"
#include "columns.h"
#include "elimination.h"
#include "householder.h"
#include "inclusion.h"
#include "kalman.h"
#include "plan.h"
#include "products.h"
#include "recentring.h"
#include "rows.h"
#include "threads.h"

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
  kInclusion,
  kShear,
  kTake,
  kOverlay,
  kMatvec,
  kRecentre
};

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
    case kShear:
      return RunBatch<Shear, T>(pool, call, ShearFits, instructions);
    case kTake:
      return RunBatch<Take, T>(pool, call, TakeFits, instructions);
    case kOverlay:
      return RunBatch<Overlay, T>(pool, call, OverlayFits, instructions);
    case kMatvec:
      return RunBatch<Matvec, T>(pool, call, MatvecFits, instructions);
    case kRecentre:
      return RunBatch<Recentre, T>(pool, call, RecentreFits, instructions);
  }
  return false;
}

}  // namespace jaxbsw
