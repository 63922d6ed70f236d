// Share tasks out between XLA's threads. A call from NumPy has no pool, and works alone.
#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <new>
#include <thread>
#include <vector>

#include "program.h"
#include "xla/ffi/api/ffi.h"

namespace jaxbsw {

// Below this many entries, waking a thread costs more than it saves.
constexpr Index kParallel = 1 << 16;

inline Index WorkersFor(xla::ffi::ThreadPool* pool, Index entries, Index tasks) {
  return pool ? std::max<Index>(std::min({entries / kParallel, tasks, Index(pool->num_threads())}), 1) : 1;
}

// Call work(task, worker) for every task. Each worker begins with a share of neighbouring tasks, whose weights and rows
// follow on each other, and then helps with the other shares. The caller works too, and waits only for tasks that have
// begun, so a busy pool cannot block it.
inline void InParallel(xla::ffi::ThreadPool* pool, Index workers, Index tasks,
                       const std::function<void(Index, Index)>& work) {
  struct Progress {
    std::vector<std::atomic<Index>> taken;  // of each share
    std::atomic<Index> done{0};
    std::atomic<bool> exhausted{false};

    explicit Progress(Index shares) : taken(shares) {}
  };
  const auto progress = std::make_shared<Progress>(workers);
  const auto drain = [progress, workers, tasks, work = &work](Index worker) {
    for (Index turn = 0; turn < workers; ++turn) {
      const Index share = (worker + turn) % workers;
      const Index first = tasks * share / workers, stop = tasks * (share + 1) / workers;
      for (Index task; (task = first + progress->taken[share]++) < stop; ++progress->done) {
        try {
          if (!progress->exhausted) (*work)(task, worker);
        } catch (const std::bad_alloc&) {
          progress->exhausted = true;  // an exception must not leave a thread of the pool
        }
      }
    }
  };
  for (Index worker = 1; worker < workers; ++worker) pool->Schedule([=] { drain(worker); });
  drain(0);
  while (progress->done < tasks) std::this_thread::yield();
  if (progress->exhausted) throw std::bad_alloc();
}

}  // namespace jaxbsw
