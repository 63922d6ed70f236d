// The handlers by which XLA starts a compiled kernel. They need no CUDA to build, and find the driver when first
// called.
#include <dlfcn.h>

#include <cstdint>
#include <map>
#include <mutex>
#include <set>
#include <stdexcept>
#include <string>
#include <vector>

#include "xla/ffi/api/ffi.h"

#ifndef JAXBSW_DRIVER
#define JAXBSW_DRIVER "libcuda.so.1"
#endif

namespace {

namespace ffi = xla::ffi;

// The driver's streams, contexts, libraries, kernels and functions are all opaque pointers.
using Handle = void*;

// In the order in which lowering.py passes them. The key is a hash of the image.
enum Word { kKey, kTiles, kChunks, kThreads, kBatch, kRows, kWords };
using Words = ffi::Span<const std::int64_t>;

void* Symbol(const char* name) {
  static void* const driver = dlopen(JAXBSW_DRIVER, RTLD_NOW);
  void* const symbol = driver ? dlsym(driver, name) : nullptr;
  if (!symbol) throw std::runtime_error(std::string("the driver " JAXBSW_DRIVER " is missing, or has no ") + name);
  return symbol;
}

// The arguments must have the very types that cuda.h declares, but for those of pointers.
template <typename... Arguments>
void Driver(const char* name, Arguments... arguments) {
  const int error = reinterpret_cast<int (*)(Arguments...)>(Symbol(name))(arguments...);
  if (!error) return;
  const char* text = nullptr;
  reinterpret_cast<int (*)(int, const char**)>(Symbol("cuGetErrorName"))(error, &text);
  throw std::runtime_error(std::string(name) + " failed with " + (text ? text : std::to_string(error)));
}

// One library serves all devices. Its kernel is loaded into each context apart.
struct Library {
  std::string image;
  Handle kernel = nullptr;
  std::set<Handle> contexts;
};

std::mutex mutex;

// The caller holds the mutex. Libraries stay until the process ends, since a captured graph may refer to them.
Library& LibraryFor(std::int64_t key, std::string_view image) {
  static auto& libraries = *new std::map<std::int64_t, Library>;
  Library& library = libraries[key];
  if (!library.kernel) {
    library.image = image;  // which also aligns it
    Handle loaded = nullptr, kernel = nullptr, none = nullptr;
    Driver("cuLibraryLoadData", &loaded, library.image.c_str(), none, none, 0u, none, none, 0u);
    Driver("cuLibraryGetKernel", &kernel, loaded, "sums");
    library.kernel = kernel;
  }
  return library;
}

// Loading a kernel into a context may wait until that is idle. At the first launch, it could wait for a collective that
// waits for this device. So it is done before the program runs.
void Load(Handle stream, ffi::RemainingArgs, ffi::RemainingRets, std::string_view image, Words words) {
  Handle context = nullptr, function = nullptr, kernel = nullptr;
  Driver("cuStreamGetCtx", stream, &context);
  std::unique_lock lock(mutex);
  Library& library = LibraryFor(words[kKey], image);
  if (library.contexts.count(context)) return;
  kernel = library.kernel;
  lock.unlock();  // so that no other device waits with this one

  Driver("cuCtxPushCurrent_v2", context);
  try {
    Driver("cuKernelGetFunction", &function, kernel);
  } catch (...) {
    Driver("cuCtxPopCurrent_v2", &context);
    throw;
  }
  Driver("cuCtxPopCurrent_v2", &context);
  lock.lock();
  library.contexts.insert(context);
}

// The stream may be capturing a graph, so nothing is asked of it. The driver takes the context from it by itself.
void Launch(Handle stream, ffi::RemainingArgs inputs, ffi::RemainingRets outputs, std::string_view image, Words words) {
  std::vector<void*> arrays, arguments;
  for (std::size_t i = 0; i < inputs.size(); ++i) arrays.push_back(inputs.get<ffi::AnyBuffer>(i)->untyped_data());
  for (std::size_t i = 0; i < outputs.size(); ++i) arrays.push_back((*outputs.get<ffi::AnyBuffer>(i))->untyped_data());
  for (void*& array : arrays) {
    // XLA promises this. A wide load from elsewhere would ruin the context.
    if (reinterpret_cast<std::uintptr_t>(array) % 16) throw std::runtime_error("an array is not aligned to 16 bytes");
    arguments.push_back(&array);
  }
  long long batch = words[kBatch], rows = words[kRows];
  arguments.insert(arguments.end(), {&batch, &rows});

  std::unique_lock lock(mutex);
  const Handle kernel = LibraryFor(words[kKey], image).kernel, none = nullptr;
  lock.unlock();
  const unsigned tiles = words[kTiles], chunks = words[kChunks], threads = words[kThreads];
  Driver("cuLaunchKernel", kernel, tiles, chunks, 1u, threads, 1u, 1u, 0u, stream, arguments.data(), none);
}

template <auto stage>
ffi::Error Attempt(Handle stream, ffi::RemainingArgs inputs, ffi::RemainingRets outputs, std::string_view image,
                   Words words) try {
  if (words.size() != kWords) throw std::runtime_error("the call has the wrong number of words");
  stage(stream, inputs, outputs, image, words);
  return ffi::Error::Success();
} catch (const std::exception& error) {
  return ffi::Error::Internal(std::string("jaxbsw's CUDA kernel: ") + error.what() + ". Unset JAXBSW_GPU_KERNEL.");
}

template <typename Binding>
auto WithOperands(Binding binding) {
  auto arrays = std::move(binding).RemainingArgs().RemainingRets();
  return std::move(arrays).template Attr<std::string_view>("image").template Attr<Words>("words");
}

}  // namespace

#pragma GCC visibility push(default)
extern "C" unsigned jaxbsw_fingerprint() { return JAXBSW_FINGERPRINT; }

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxbsw_initialize, Attempt<Load>,
                              WithOperands(ffi::Ffi::BindInitialize().Ctx<ffi::PlatformStream<Handle>>()),
                              {ffi::Traits::kCmdBufferCompatible});

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxbsw_execute, Attempt<Launch>,
                              WithOperands(ffi::Ffi::Bind().Ctx<ffi::PlatformStream<Handle>>()),
                              {ffi::Traits::kCmdBufferCompatible});
#pragma GCC visibility pop
