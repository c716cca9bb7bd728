// Runs the source of a fused kernel, KERNEL, on the host.
//
// As a library, it gives each thread of a block a fibre, which is quick. As a program, with
// REPLAY, it repeats a launch that was written to a file, with real threads and with each tensor
// in an allocation of its own, for ThreadSanitizer and AddressSanitizer.
#include <math.h>
#include <pthread.h>
#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

struct Index {
  unsigned x;
};
static thread_local Index threadIdx, blockIdx;
static Index gridDim;
static void __syncthreads();
static const char* omitted = "";  // the comment of a barrier, so that one build can omit each
static void barrier_unless_omitted(const char* name) {
  if (strcmp(name, omitted)) __syncthreads();
}
template <class R>
static R rsqrt(R x) { return 1 / sqrt(x); }

#define __device__
#define __global__
#define __grid_constant__
// GCC's sanitizers overlook the load of a structure that is the argument of a call.
#define __forceinline__ inline __attribute__((always_inline))
#define __launch_bounds__(...)
#define __shared__ thread_local
#define shared (*block_memory)
#include KERNEL
thread_local C shared[];

static char* garbage(size_t size) { return (char*)memset(malloc(size), 0xff, size); }  // NaN

#ifndef REPLAY

constexpr size_t STACK = 1 << 16;
static jmp_buf fibres[THREADS], scheduler;
static const Call* current;
static unsigned running;

static void __syncthreads() {
  if (!_setjmp(fibres[threadIdx.x])) _longjmp(scheduler, 1);
}

static void fibre() {
  fused(*current);
  --running;
  _longjmp(scheduler, 1);
}

// Returns whether all threads of each block met at the same number of barriers.
extern "C" bool launch(const Call* call, unsigned blocks, unsigned shared_bytes) {
  static char stacks[THREADS][STACK];
  current = call, gridDim.x = blocks;
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
    block_memory = (C(*)[])garbage(shared_bytes);
    running = THREADS;
    for (threadIdx.x = 0; threadIdx.x < THREADS; ++threadIdx.x) {
      ucontext_t start;
      getcontext(&start);
      start.uc_stack.ss_sp = stacks[threadIdx.x], start.uc_stack.ss_size = STACK;
      makecontext(&start, fibre, 0);
      if (!_setjmp(scheduler)) setcontext(&start);
    }
    while (running == THREADS)
      for (threadIdx.x = 0; threadIdx.x < THREADS; ++threadIdx.x)
        if (!_setjmp(scheduler)) _longjmp(fibres[threadIdx.x], 1);
    free(block_memory);
    if (running) return false;
  }
  return true;
}

extern "C" unsigned call_bytes() { return sizeof(Call); }

#else

struct Thread {
  pthread_t handle;
  unsigned block, number;
  char* memory;
  pthread_barrier_t* barriers;
};
static Call call;
static thread_local pthread_barrier_t* barriers;
static thread_local unsigned passed;

// Two in turn. With one, ThreadSanitizer would order a thread that leaves it after those that have
// come to it again, and miss their races.
static void __syncthreads() { pthread_barrier_wait(barriers + passed++ % 2); }

static void* thread(void* argument) {
  const Thread& own = *(Thread*)argument;
  threadIdx.x = own.number, blockIdx.x = own.block;
  block_memory = (C(*)[])own.memory, barriers = own.barriers;
  fused(call);
  return nullptr;
}

static size_t number() {
  size_t found;
  if (fread(&found, sizeof found, 1, stdin) != 1) exit(2);
  return found;
}

static char* allocation() {
  const size_t size = number();
  char* memory = garbage(size);
  if (fread(memory, 1, size, stdin) != size) exit(2);
  return size ? memory : nullptr;
}

// The input has the blocks and the bytes of shared memory, and then, each after its size, the call,
// its chosen trajectories, and what lies in its slots. The argument is the barrier to omit.
int main(int, char** arguments) {
  omitted = arguments[1];
  gridDim.x = number();
  const size_t shared_bytes = number();
  call = *(Call*)allocation();
  call.chosen = (long long*)allocation();
  for (char*& slot : call.memory) slot = allocation();
  Thread* threads = new Thread[gridDim.x * THREADS];
  for (unsigned block = 0; block < gridDim.x; ++block) {
    char* memory = garbage(shared_bytes);
    auto* own = new pthread_barrier_t[2];
    for (int k = 0; k < 2; ++k) pthread_barrier_init(own + k, nullptr, THREADS);
    for (unsigned k = 0; k < THREADS; ++k) {
      Thread& next = threads[block * THREADS + k] = {{}, block, k, memory, own};
      pthread_create(&next.handle, nullptr, thread, &next);
    }
  }
  for (unsigned k = 0; k < gridDim.x * THREADS; ++k) pthread_join(threads[k].handle, nullptr);
}

#endif
