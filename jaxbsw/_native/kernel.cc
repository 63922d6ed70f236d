// The entry point for XLA: check a program against its buffers, and share it out between threads.
#include <atomic>
#include <functional>
#include <memory>
#include <new>
#include <thread>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "worker.h"
#include "xla/ffi/api/ffi.h"

namespace jaxbsw {
namespace {

namespace ffi = xla::ffi;

// Below this many entries, waking a thread costs more than it saves.
constexpr Index kParallel = 1 << 16;

// XLA, unlike NumPy, asks for no huge pages, and first touching a large result then takes longer than filling it.
void AskForHugePages([[maybe_unused]] void* data, [[maybe_unused]] Index bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr Index kHuge = 1 << 21;
  if (bytes < kHuge) return;
  // Temporary results lie side by side in one allocation, so the pages that they share count too. It is only advice.
  const Index begin = Floor(reinterpret_cast<std::intptr_t>(data), kHuge);
  const Index end = Ceiling(reinterpret_cast<std::intptr_t>(data) + bytes, kHuge);
  madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

// Call work(task, worker) for every task. The caller works too, and waits only for tasks that have begun, so a busy
// pool cannot block it.
void InParallel(ffi::ThreadPool& pool, Index workers, Index tasks, const std::function<void(Index, Index)>& work) {
  struct Progress {
    std::atomic<Index> taken{0}, done{0};
  };
  const auto progress = std::make_shared<Progress>();
  const auto drain = [progress, tasks, work = &work](Index worker) {
    for (Index task; (task = progress->taken++) < tasks; ++progress->done) (*work)(task, worker);
  };
  for (Index worker = 1; worker < workers; ++worker) pool.Schedule([=] { drain(worker); });
  drain(0);
  while (progress->done < tasks) std::this_thread::yield();
}

template <typename T>
void Execute(ffi::ThreadPool& pool, const Job& job, int instructions) {
  const Counts counts = job.counts;
  Index longest = 0;
  for (const Variable& variable : job.program.variables) longest = std::max(longest, variable.size);
  const Index tasks = counts.tiles * counts.groups * counts.parts;
  const Index useful = std::min(counts.groups * counts.rows * longest / kParallel, tasks);
  const Index count = std::max<Index>(std::min<Index>(useful, pool.num_threads()), 1);
  std::vector<Worker<T>> workers;
  for (Index i = 0; i < count; ++i) workers.emplace_back(job, RunnerFor<T>(instructions));
  std::atomic<bool> exhausted{false};
  InParallel(pool, count, tasks, [&](Index task, Index worker) {
    try {
      if (!exhausted) workers[worker].Run(task);
    } catch (const std::bad_alloc&) {
      exhausted = true;  // an exception must not leave a thread of the pool
    }
  });
  if (exhausted) throw std::bad_alloc();
}

ffi::Error Transform(ffi::ThreadPool pool, ffi::RemainingArgs inputs, ffi::RemainingRets outputs,
                     ffi::Span<const std::int32_t> words, ffi::Span<const Index> counts,
                     std::int32_t instructions) try {
  if (counts.size() != 4) return ffi::Error::InvalidArgument("jaxbsw: the call needs four counts");
  Job job{{}, {}, {counts[0], counts[1], counts[2], counts[3]}};
  std::vector<Index> entries;
  ffi::DataType type = ffi::F32;
  for (std::size_t i = 0; i < inputs.size() + outputs.size(); ++i) {
    const bool input = i < inputs.size();
    const ffi::AnyBuffer array =
        input ? *inputs.get<ffi::AnyBuffer>(i) : **outputs.get<ffi::AnyBuffer>(i - inputs.size());
    if (i == 0 && array.element_type() == ffi::F64) type = ffi::F64;
    if (array.element_type() != type)
      return ffi::Error::InvalidArgument("jaxbsw: the arrays must be floats of one type");
    entries.push_back(array.element_count());
    job.buffers.push_back(array.untyped_data());
    if (!input) AskForHugePages(array.untyped_data(), array.size_bytes());
  }
  if (!Reader(words.begin(), words.size()).Read(entries, inputs.size(), job.counts, job.program)) {
    return ffi::Error::InvalidArgument("jaxbsw: the program does not fit the sizes of its arrays");
  }
  type == ffi::F32 ? Execute<float>(pool, job, instructions) : Execute<double>(pool, job, instructions);
  return ffi::Error::Success();
} catch (const std::bad_alloc&) {
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "jaxbsw: out of memory");
}

}  // namespace
}  // namespace jaxbsw

#pragma GCC visibility push(default)
extern "C" int jaxbsw_widest() { return jaxbsw::Widest(); }

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxbsw_transform, jaxbsw::Transform,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<xla::ffi::Span<const std::int32_t>>("words")
                                  .Attr<xla::ffi::Span<const std::int64_t>>("counts")
                                  .Attr<std::int32_t>("instructions"));
#pragma GCC visibility pop
