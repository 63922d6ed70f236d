// The entry points for XLA and for NumPy.
#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "routines.h"

namespace jaxbsw {
namespace {

namespace ffi = xla::ffi;

// XLA, unlike NumPy, asks for no huge pages, and first touching a large result then takes longer than filling it.
void AskForHugePages([[maybe_unused]] void* data, [[maybe_unused]] Index bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr Index kHuge = 1 << 21;
  const Index begin = Ceiling(reinterpret_cast<std::intptr_t>(data), kHuge);
  const Index end = Floor(reinterpret_cast<std::intptr_t>(data) + bytes, kHuge);
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

// In the order of _ERRORS in library.py.
enum Status { kDone, kMisfit, kExhausted };

Status Attempt(ffi::ThreadPool* pool, Index routine, const Call& call, Index operands, bool wide,
               int instructions) try {
  return (wide ? Run<double> : Run<float>)(pool, routine, call, operands, instructions) ? kDone : kMisfit;
} catch (const std::bad_alloc&) {
  return kExhausted;
}

ffi::Error FromXla(ffi::ThreadPool pool, ffi::RemainingArgs inputs, ffi::RemainingRets outputs, std::int32_t routine,
                   ffi::Span<const Index> words, std::int32_t instructions) {
  Call call{{words.begin(), words.end()}, {}};
  call.arrays.reserve(inputs.size() + outputs.size());
  ffi::DataType type = ffi::F32;
  for (std::size_t i = 0; i < inputs.size() + outputs.size(); ++i) {
    const bool input = i < inputs.size();
    const ffi::AnyBuffer array =
        input ? *inputs.get<ffi::AnyBuffer>(i) : **outputs.get<ffi::AnyBuffer>(i - inputs.size());
    if (i == 0 && array.element_type() == ffi::F64) type = ffi::F64;
    if (array.element_type() != type) {
      return ffi::Error::InvalidArgument("jaxbsw: the arrays must be floats of one type");
    }
    std::vector<Index> shape(array.dimensions().begin(), array.dimensions().end());
    std::vector<Index> strides(shape.size(), 1);
    for (Index axis = Index(shape.size()) - 2; axis >= 0; --axis) strides[axis] = strides[axis + 1] * shape[axis + 1];
    call.arrays.push_back({array.untyped_data(), std::move(shape), std::move(strides)});
    if (!input) AskForHugePages(array.untyped_data(), array.size_bytes());
  }
  switch (Attempt(&pool, routine, call, inputs.size(), type == ffi::F64, instructions)) {
    case kMisfit:
      return ffi::Error::InvalidArgument("jaxbsw: the call does not fit the sizes of its arrays");
    case kExhausted:
      return ffi::Error(ffi::ErrorCode::kResourceExhausted, "jaxbsw: out of memory");
    default:
      return ffi::Error::Success();
  }
}

// `from_numpy` in library.py writes the numbers.
Status FromNumpy(const Index* numbers) {
  const auto take = [&](Index count) {
    numbers += count;
    return std::vector<Index>(numbers - count, numbers);
  };
  const std::vector<Index> head = take(6);
  const Index routine = head[0], instructions = head[1], bytes = head[2], operands = head[3], results = head[4];
  Call call{take(head[5]), {}};
  for (Index i = 0; i < operands + results; ++i) {
    void* const data = reinterpret_cast<void*>(*numbers++);
    const Index axes = *numbers++;
    call.arrays.push_back({data, take(axes), take(axes)});
    for (Index& stride : call.arrays.back().strides) stride /= bytes;
  }
  return Attempt(nullptr, routine, call, operands, bytes == 8, instructions);
}

}  // namespace
}  // namespace jaxbsw

#pragma GCC visibility push(default)
extern "C" unsigned jaxbsw_fingerprint() { return JAXBSW_FINGERPRINT; }

extern "C" int jaxbsw_widest() { return jaxbsw::Widest(); }

extern "C" int jaxbsw_from_numpy(const jaxbsw::Index* numbers) { return jaxbsw::FromNumpy(numbers); }

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxbsw_from_xla, jaxbsw::FromXla,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<std::int32_t>("routine")
                                  .Attr<xla::ffi::Span<const std::int64_t>>("words")
                                  .Attr<std::int32_t>("instructions"));
#pragma GCC visibility pop
