// The entry point for XLA: check a program against its buffers, and share it out between threads.
#include <atomic>
#include <functional>
#include <memory>
#include <new>
#include <thread>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "instructions.h"
#include "xla/ffi/api/ffi.h"

namespace jaxbsw {
namespace {

namespace ffi = xla::ffi;

// Below this many entries, waking a thread costs more than it saves.
constexpr Index kParallel = 1 << 16;
// Weights beyond this many bytes leave the second cache, so that more rows should share each reading of them.
constexpr Index kCachedWeights = 1 << 19;

// XLA, unlike NumPy, asks for no huge pages, and first touching a large result then takes longer than filling it.
void AskForHugePages([[maybe_unused]] void* data, [[maybe_unused]] Index bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr Index kHuge = 1 << 21;
  const Index begin = RoundUp(reinterpret_cast<std::intptr_t>(data), kHuge);
  const Index end = (reinterpret_cast<std::intptr_t>(data) + bytes) / kHuge * kHuge;
  if (end > begin) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

template <typename T>
class Memory {
 public:
  explicit Memory(Index count) : block_(std::malloc(count * sizeof(T) + kBlockBytes), std::free) {
    if (!block_) throw std::bad_alloc();
    AskForHugePages(block_.get(), count * sizeof(T));
  }
  T* data() const { return reinterpret_cast<T*>(RoundUp(reinterpret_cast<std::intptr_t>(block_.get()), kBlockBytes)); }

 private:
  std::unique_ptr<void, void (*)(void*)> block_;
};

// Call work(task, worker) for every task. The caller works too, and waits only for tasks that have begun, so a busy
// pool cannot block it.
void InParallel(ffi::ThreadPool& pool, Index workers, Index tasks, const std::function<void(Index, Index)>& work) {
  struct Counts {
    std::atomic<Index> taken{0}, done{0};
  };
  const auto counts = std::make_shared<Counts>();
  const auto drain = [counts, tasks, work = &work](Index worker) {
    for (Index task; (task = counts->taken++) < tasks; ++counts->done) (*work)(task, worker);
  };
  for (Index worker = 1; worker < std::min(workers, tasks); ++worker) pool.Schedule([=] { drain(worker); });
  drain(0);
  while (counts->done < tasks) std::this_thread::yield();
}

// For rows in whole blocks. Each worker takes a block of them through all the passes.
template <typename T>
void InStrips(ffi::ThreadPool& pool, const Program& program, const std::vector<void*>& given, const T* weights,
              Index rows, Index workers, int instructions) {
  constexpr Index kLanes = kBlockBytes / sizeof(T);
  const auto run = Runner<Strip, T>(instructions);
  const Index count = program.sizes.size(), fresh = given.size();
  Index local_count = 0, scratch_count = 0;
  for (const Pass& pass : program.passes) local_count = std::max(local_count, pass.locals * StripSpan(pass) * kLanes);
  for (Index i = fresh; i < count; ++i) scratch_count += kLanes * program.sizes[i];
  const Memory<T> memory(workers * (local_count + scratch_count));
  std::fill_n(memory.data(), workers * local_count, T(0));
  std::vector<T*> arrays(workers * count);
  InParallel(pool, workers, rows / kLanes, [&](Index task, Index worker) {
    T **where = &arrays[worker * count], *unused = memory.data() + workers * local_count + worker * scratch_count;
    for (Index i = 0; i < count; ++i) {
      const Index size = kLanes * program.sizes[i];
      where[i] = i < fresh ? static_cast<T*>(given[i]) + task * size : std::exchange(unused, unused + size);
    }
    for (const Pass& pass : program.passes) {
      for (Index first = 0; first < pass.length; first += kStrip) {
        T* locals = memory.data() + worker * local_count;
        run({&pass, program.sizes.data(), where, weights, locals, first, kLanes, kLanes, fresh});
      }
    }
  });
}

Index Workers(ffi::ThreadPool& pool, const Program& program, Index rows) {
  const Index longest = *std::max_element(program.sizes.begin(), program.sizes.end());
  return std::clamp<Index>(rows * longest / kParallel, 1, std::max<Index>(pool.num_threads(), 1));
}

template <typename T>
void InTiles(ffi::ThreadPool& pool, const Program& program, const std::vector<void*>& given, const T* weights,
             Index weight_count, Index rows, int instructions) {
  const auto run = Runner<Engine, T>(instructions);
  const Index count = program.sizes.size(), workers = Workers(pool, program, rows);
  // With enough rows, each worker takes groups of them through all the passes. Otherwise they share out the tiles.
  const bool by_rows = workers == 1 || rows >= 2 * kRows * workers;
  const Index wanted = weight_count * Index(sizeof(T)) > kCachedWeights ? 4 * kRows : kRows;
  const Index group =
      std::min(rows, by_rows ? std::min(wanted, RoundUp(rows / (2 * workers) + (rows == 1), kRows)) : rows);

  Index local_count = 0, scratch_count = 0;
  for (const Pass& pass : program.passes) {
    local_count = std::max(local_count, pass.locals * kRows * (pass.tile + 2 * pass.margin));
  }
  for (Index i = given.size(); i < count; ++i) scratch_count += group * program.sizes[i];
  const Memory<T> locals(workers * local_count), scratch((by_rows ? workers : 1) * scratch_count);
  // Sums round their range up to whole blocks, and so read entries that no step has written and no result needs.
  std::fill_n(locals.data(), workers * local_count, T(0));
  std::vector<T*> arrays(workers * count);

  const auto place = [&](Index worker, Index row) {
    T* unused = scratch.data() + worker * scratch_count;
    for (Index i = 0; i < count; ++i) {
      const bool own = i >= Index(given.size());
      arrays[worker * count + i] = own ? unused : static_cast<T*>(given[i]) + row * program.sizes[i];
      unused += own * group * program.sizes[i];
    }
    return &arrays[worker * count];
  };
  const auto tiles = [&](const Pass& pass, T* const* where, Index worker, Index begin, Index end, Index row) {
    const Index height = std::min(group, rows - row), fresh = by_rows ? given.size() : count;
    for (Index first = begin; first < std::min(end, pass.length); first += pass.tile) {
      run({&pass, program.sizes.data(), where, weights, locals.data() + worker * local_count, first, height, rows - row,
           fresh});
    }
  };

  if (by_rows) {
    return InParallel(pool, workers, RoundUp(rows, group) / group, [&](Index task, Index worker) {
      T* const* where = place(worker, task * group);
      for (const Pass& pass : program.passes) tiles(pass, where, worker, 0, pass.length, task * group);
    });
  }
  T* const* where = place(0, 0);
  for (const Pass& pass : program.passes) {
    const Index stretch = RoundUp(std::max<Index>(kParallel / 4 / rows, 1), pass.tile);
    InParallel(pool, workers, RoundUp(pass.length, stretch) / stretch,
               [&](Index task, Index worker) { tiles(pass, where, worker, task * stretch, (task + 1) * stretch, 0); });
  }
}

// Strips take as many rows as keep all workers busy, unless the taps reach too far for them. Tiles take the rest.
template <typename T>
void Execute(ffi::ThreadPool& pool, const Program& program, std::vector<void*> given, const T* weights,
             Index weight_count, Index rows, int instructions) {
  constexpr Index kLanes = kBlockBytes / sizeof(T);
  const Index workers = Workers(pool, program, rows);
  bool near = true;
  for (const Pass& pass : program.passes) near = near && pass.margin <= kStrip / 4;
  const Index done = near ? rows / (kLanes * workers) * kLanes * workers : 0;
  if (done) InStrips(pool, program, given, weights, done, workers, instructions);
  for (std::size_t i = 0; i < given.size(); ++i) given[i] = static_cast<T*>(given[i]) + done * program.sizes[i];
  if (done < rows) InTiles(pool, program, given, weights, weight_count, rows - done, instructions);
}

ffi::Error Transform(ffi::ThreadPool pool, ffi::BufferR1<ffi::S32> words, ffi::AnyBuffer weights,
                     ffi::RemainingArgs inputs, ffi::RemainingRets outputs, std::int32_t instructions) try {
  const ffi::DataType type = weights.element_type();
  if (type != ffi::F32 && type != ffi::F64) return ffi::Error::InvalidArgument("jaxbsw: weights must be floats");
  std::vector<Index> sizes;
  std::vector<void*> given;
  Index rows = -1;
  for (std::size_t i = 0; i < inputs.size() + outputs.size(); ++i) {
    const bool input = i < inputs.size();
    const ffi::AnyBuffer array =
        input ? *inputs.get<ffi::AnyBuffer>(i) : **outputs.get<ffi::AnyBuffer>(i - inputs.size());
    const auto shape = array.dimensions();
    Index height = 1;
    for (std::size_t axis = 0; axis + 1 < shape.size(); ++axis) height *= shape[axis];
    if (array.element_type() != type || shape.size() == 0 || (i > 0 && height != rows)) {
      return ffi::Error::InvalidArgument("jaxbsw: the arrays differ in type or in their number of rows");
    }
    rows = height;
    sizes.push_back(shape.back());
    given.push_back(array.untyped_data());
    if (!input) AskForHugePages(array.untyped_data(), array.size_bytes());
  }
  Program program;
  const Index count = weights.element_count(), lanes = kBlockBytes / (type == ffi::F32 ? 4 : 8);
  if (!Reader(words.typed_data(), words.element_count()).Read(sizes, inputs.size(), count, lanes, program)) {
    return ffi::Error::InvalidArgument("jaxbsw: the program does not fit the sizes of its arrays");
  }
  if (rows <= 0) return ffi::Error::Success();
  if (type == ffi::F32) {
    Execute(pool, program, given, static_cast<const float*>(weights.untyped_data()), count, rows, instructions);
  } else {
    Execute(pool, program, given, static_cast<const double*>(weights.untyped_data()), count, rows, instructions);
  }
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
                                  .Arg<xla::ffi::BufferR1<xla::ffi::S32>>()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<std::int32_t>("instructions"));
#pragma GCC visibility pop
