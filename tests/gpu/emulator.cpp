// Just enough of CUDA to run a kernel's own source on the host. The threads of a block are coroutines, which take
// turns at each barrier. Every index is checked, and shared memory begins as NaN.
#include <cmath>
#include <cstdio>
#include <cstring>
#include <ucontext.h>

#define __global__
#define __shared__
#define __align__(bytes)
#define __launch_bounds__(threads)
#define AT(array, start, index) array[inside(#array, (long long)(start) + (index), array##_length)]

double shared[6144];
static long long shared_length;
static struct { int x; } blockIdx, threadIdx;
static char problem[200], stacks[128][1 << 18];
static ucontext_t scheduler, fibres[128];
static bool ended[128];
static void** arguments;

static int min(int first, int second) { return first < second ? first : second; }
static double __longlong_as_double(long long bits) { double value; memcpy(&value, &bits, 8); return value; }
static void __syncthreads() { swapcontext(&fibres[threadIdx.x], &scheduler); }

__attribute__((noinline)) static long long inside(const char* name, long long index, long long length) {
  if (index >= 0 && index < length) return index;
  snprintf(problem, sizeof problem, "thread %d of block %d took %s[%lld] of %lld", threadIdx.x, blockIdx.x, name, index, length);
  setcontext(&scheduler);
  return 0;
}

static void call_kernel();
static void run_thread() { call_kernel(); ended[threadIdx.x] = true; }

// A race shows as a result that depends on `is_reversed`, the order in which the threads take their turns.
extern "C" const char* launch(int blocks, int threads, int shared_doubles, void** given, int is_reversed) {
  arguments = given, shared_length = shared_doubles, problem[0] = 0;
  for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) {
    for (int i = 0; i < shared_doubles; i++) shared[i] = NAN;
    for (int thread = 0; thread < threads; thread++) {
      getcontext(&fibres[thread]);
      fibres[thread].uc_stack = {stacks[thread], 0, sizeof stacks[thread]};
      fibres[thread].uc_link = &scheduler;
      makecontext(&fibres[thread], run_thread, 0);
      ended[thread] = false;
    }
    for (int finished = 0; finished < threads;) {
      for (int turn = 0; turn < threads; turn++) {
        threadIdx.x = is_reversed ? threads - 1 - turn : turn;
        swapcontext(&scheduler, &fibres[threadIdx.x]);
        if (problem[0]) return problem;
        finished += ended[threadIdx.x];
      }
      if (finished && finished < threads) return "only some threads of a block reached a barrier";
    }
  }
  return problem;
}
