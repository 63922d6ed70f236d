// One call of a plan: read its program, and share its tasks out between workers.
#pragma once

#include <list>

#include "batch.h"
#include "threads.h"
#include "worker.h"

namespace jaxbsw {

// The first words of a call are the `Counts`, and the rest is the program.
constexpr Index kCountWords = 5;

inline Index LongestOf(const Program& program) {
  Index longest = 0;
  for (const Variable& variable : program.variables) longest = std::max(longest, variable.size);
  return longest;
}

template <typename Worker>
void RunTasks(xla::ffi::ThreadPool* pool, const Job& job, int instructions) {
  const Counts counts = job.counts;
  const Index tasks = counts.tiles * counts.groups * counts.parts;
  const Index count = WorkersFor(pool, counts.groups * counts.rows * counts.inner * LongestOf(job.program), tasks);
  std::vector<Worker> workers;
  workers.reserve(count);
  for (Index i = 0; i < count; ++i) workers.emplace_back(job, instructions);
  InParallel(pool, count, tasks, [&](Index task, Index worker) { workers[worker].Run(task); });
}

// For a short series, reading and scheduling a program takes longer than running it. So each thread keeps the
// schedules of its latest short calls. They depend on the `key` alone, and no weights or data are used again.
template <typename T>
class ShortCall {
 public:
  ShortCall(std::vector<Index> key, Job job, int instructions)
      : key_(std::move(key)), job_(std::move(job)), worker_(job_, instructions) {}

  static bool Suits(const Job& job) {
    const Counts counts = job.counts;
    const bool one_task = counts.groups == 1 && counts.inner == 1 && counts.parts == 1 && counts.tiles == 1;
    return one_task && counts.rows * LongestOf(job.program) <= kEntries;
  }

  static ShortCall* Find(const std::vector<Index>& key) {
    std::list<ShortCall>& calls = Latest();
    const auto found =
        std::find_if(calls.begin(), calls.end(), [&](const ShortCall& call) { return call.key_ == key; });
    if (found == calls.end()) return nullptr;
    calls.splice(calls.begin(), calls, found);
    return &calls.front();
  }

  static ShortCall* Add(std::vector<Index> key, Job job, int instructions) {
    std::list<ShortCall>& calls = Latest();
    if (calls.size() == kKept) calls.pop_back();
    return &calls.emplace_front(std::move(key), std::move(job), instructions);
  }

  void Run(std::vector<void*> arrays) {
    job_.arrays = std::move(arrays);
    worker_.ForgetWeights();
    worker_.Run(0);
  }

 private:
  static constexpr Index kEntries = 1 << 13, kKept = 8;

  static std::list<ShortCall>& Latest() {
    thread_local std::list<ShortCall> calls;
    return calls;
  }

  const std::vector<Index> key_;
  Job job_;
  RowWorker<T> worker_;
};

// It returns false if the call does not fit its arrays, which are contiguous.
template <typename T>
bool RunPlan(xla::ffi::ThreadPool* pool, const Call& call, Index operands, int instructions) {
  const std::vector<Index>& words = call.words;
  if (Index(words.size()) < kCountWords) return false;
  std::vector<Index> entries(call.arrays.size(), 1);
  std::vector<void*> arrays(call.arrays.size());
  for (std::size_t i = 0; i < arrays.size(); ++i) {
    for (Index size : call.arrays[i].shape) entries[i] *= size;
    arrays[i] = call.arrays[i].data;
  }
  std::vector<Index> key{instructions, operands, Index(entries.size())};
  key.insert(key.end(), entries.begin(), entries.end());
  key.insert(key.end(), words.begin(), words.end());

  ShortCall<T>* known = ShortCall<T>::Find(key);
  if (!known) {
    Job job{{}, {words[0], words[1], words[2], words[3], words[4]}, arrays};
    Reader reader(words.data() + kCountWords, words.size() - kCountWords);
    if (!reader.Read(entries, operands, job.counts, job.program)) return false;
    if (!ShortCall<T>::Suits(job)) {
      (job.counts.inner > 1 ? RunTasks<StripWorker<T>> : RunTasks<RowWorker<T>>)(pool, job, instructions);
      return true;
    }
    known = ShortCall<T>::Add(std::move(key), std::move(job), instructions);
  }
  known->Run(std::move(arrays));
  return true;
}

}  // namespace jaxbsw
