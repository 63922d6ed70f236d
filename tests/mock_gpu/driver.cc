// The launcher that ships, as a handler for a CPU, and a mock of the driver behind it. An image is the path of a
// library that on_host.h made. The mock refuses what NVIDIA's documentation forbids, and what could deadlock.
#include <ucontext.h>

#include "launcher.cc"

namespace {

enum Result { kSuccess = 0, kInvalidValue = 1, kInvalidImage = 200, kInvalidContext = 201, kCapturing = 900 };

// Each of XLA's threads stands for a device, and this object for both its stream and its context.
thread_local struct Device {
  bool capturing = false;
  std::vector<void*> current;
  std::set<void*> loaded;
}& device = *new Device;

// Each thread of a block is a fibre, which runs up to its next barrier.
struct Block {
  static constexpr std::size_t kStack = 1 << 16;
  std::mutex mutex;
  ucontext_t scheduler, fibres[1024];
  void (*run_thread)(unsigned, void**);
  void** arguments;
  unsigned thread, running;
} block;

void Barrier() { swapcontext(&block.fibres[block.thread], &block.scheduler); }

void Fibre() { block.run_thread(block.thread, block.arguments), --block.running; }

}  // namespace

#pragma GCC visibility push(default)
extern "C" {

// The fibres take their turns forwards in one block and backwards in the next, so a missing barrier gives wrong
// numbers.
void run_blocks(void* library, unsigned width, unsigned first_y, unsigned stop_y, unsigned threads, void** arguments) {
  const std::lock_guard lock(block.mutex);
  static char* const stacks = new char[1024 * Block::kStack];
  const auto begin_block = reinterpret_cast<void (*)(unsigned, unsigned, void (*)())>(dlsym(library, "begin_block"));
  block.run_thread = reinterpret_cast<decltype(block.run_thread)>(dlsym(library, "run_thread"));
  block.arguments = arguments;
  for (unsigned y = first_y; y < stop_y; ++y) {
    for (unsigned x = 0; x < width; ++x) {
      begin_block(x, y, Barrier);
      for (unsigned t = 0; t < threads; ++t) {
        getcontext(&block.fibres[t]);
        block.fibres[t].uc_stack = {stacks + t * Block::kStack, 0, Block::kStack};
        block.fibres[t].uc_link = &block.scheduler;
        makecontext(&block.fibres[t], Fibre, 0);
      }
      for (block.running = threads; block.running;) {
        for (unsigned t = 0; t < threads; ++t) {
          block.thread = (x + y) % 2 ? threads - 1 - t : t;
          swapcontext(&block.scheduler, &block.fibres[block.thread]);
        }
      }
    }
  }
}

int cuGetErrorName(int error, const char** name) {
  *name = error == kInvalidImage ? "CUDA_ERROR_INVALID_IMAGE" : nullptr;
  return *name ? kSuccess : kInvalidValue;
}

int cuStreamGetCtx(void* stream, void** context) { return *context = stream, device.capturing ? kCapturing : kSuccess; }

int cuCtxPushCurrent_v2(void* context) { return device.current.push_back(context), kSuccess; }

int cuCtxPopCurrent_v2(void** context) {
  if (device.current.empty()) return kInvalidContext;
  *context = device.current.back(), device.current.pop_back();
  return kSuccess;
}

int cuLibraryLoadData(void** library, const void* code, void*, void**, unsigned jit, void*, void**, unsigned options) {
  if (device.capturing || jit || options) return device.capturing ? kCapturing : kInvalidValue;
  return (*library = dlopen(static_cast<const char*>(code), RTLD_NOW)) ? kSuccess : kInvalidImage;
}

int cuLibraryGetKernel(void** kernel, void* library, const char* name) {
  return *kernel = library, dlsym(library, name) ? kSuccess : kInvalidValue;
}

int cuKernelGetFunction(void** function, void* kernel) {
  if (device.current != std::vector<void*>{&device}) return kInvalidContext;
  device.loaded.insert(*function = kernel);
  return kSuccess;
}

int cuLaunchKernel(void* kernel, unsigned x, unsigned y, unsigned z, unsigned threads, unsigned high, unsigned deep,
                   unsigned dynamic_bytes, void* stream, void** arguments, void** extra) {
  // The real driver would load the kernel now, and perhaps deadlock.
  if (stream != &device || !device.loaded.count(kernel) || !device.current.empty()) return kInvalidContext;
  if (!x || !y || y > 65535 || !threads || threads > 1024) return kInvalidValue;
  if (z != 1 || high != 1 || deep != 1 || dynamic_bytes || extra) return kInvalidValue;
  run_blocks(kernel, x, 0, y, threads, arguments);
  return kSuccess;
}
}

// A CPU has no streams and no stage before a program runs. So this does both stages, the second as if in a capture.
static ffi::Error BothStages(ffi::RemainingArgs inputs, ffi::RemainingRets outputs, std::string_view image,
                             Words words) {
  ffi::Error error = Attempt<Load>(&device, inputs, outputs, image, words);
  if (error.failure()) return error;
  device.capturing = true;
  error = Attempt<Launch>(&device, inputs, outputs, image, words);
  device.capturing = false;
  return error;
}

XLA_FFI_DEFINE_HANDLER_SYMBOL(on_mock, BothStages, WithOperands(ffi::Ffi::Bind()));
#pragma GCC visibility pop
