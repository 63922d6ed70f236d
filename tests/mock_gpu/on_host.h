// The source of one kernel, which the macro KERNEL names, as a library for the host. driver.cc runs its threads.
#include <cstddef>
#include <utility>

#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static __attribute__((section("shared_memory")))

static struct {
  unsigned x, y;
} threadIdx, blockIdx;
static void (*__syncthreads)();

#include KERNEL

extern "C" __attribute__((weak, visibility("hidden"))) char __start_shared_memory[], __stop_shared_memory[];

template <typename... Types, std::size_t... i>
static void Call(void (*kernel)(Types...), void** arguments, std::index_sequence<i...>) {
  kernel(*static_cast<Types*>(arguments[i])...);
}

template <typename... Types>
static void Call(void (*kernel)(Types...), void** arguments) {
  Call(kernel, arguments, std::index_sequence_for<Types...>());
}

// Shared memory begins as NaN, so that a result which depends on what nobody wrote shows it.
extern "C" void begin_block(unsigned x, unsigned y, void (*barrier)()) {
  blockIdx = {x, y}, __syncthreads = barrier;
  for (char* byte = __start_shared_memory; byte != __stop_shared_memory; ++byte) *byte = char(0xff);
}

extern "C" void run_thread(unsigned thread, void** arguments) {
  threadIdx.x = thread;
  Call(sums, arguments);
}
