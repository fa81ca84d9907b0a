// Runs each thread of a block as a fiber, under a schedule that makes races show.
//
// A block runs alone until its next grid barrier, a warp until its next barrier, and a lane until
// its next shuffle. Their order changes at each barrier. Threads that disagree about which barrier
// or shuffle comes next fail the launch.
//
// EMULATION_REMOVED_BARRIER=file:line turns the barrier there into nothing.
#include <ucontext.h>

#include <cstdlib>
#include <mutex>
#include <random>
#include <string>

#include "cuda_runtime.h"

namespace emulation {
namespace {

constexpr unsigned kLanes = 32, kThreads = 256;
constexpr size_t kStackBytes = (128 << 10) + 320;  // staggered, to spread the stacks over the cache

using Jump = void* [5];

struct Stop {
  enum { kExit, kGridBarrier, kBarrier, kShuffle, kPartialMask } kind;
  int line;
  bool operator==(const Stop&) const = default;
};

struct Fiber {
  Jump start, resume;
  Stop stop;
  uint64_t offer;
};

Fiber fibers[kMultiprocessors][kThreads], *current;
Jump scheduler;
uint64_t offers[kLanes];
std::minstd_rand shuffler;
const std::function<void()>* current_kernel;
std::string removed_file;
int removed_line;

// swapcontext would make a system call at each switch, so contexts only start the fibers.
[[gnu::noipa, gnu::no_sanitize_address]] void jump(Jump to) { __builtin_longjmp(to, 1); }

[[gnu::noipa, gnu::no_sanitize_address]] void switch_fiber(Jump from, Jump to) {
  if (!__builtin_setjmp(from)) jump(to);
}

void stop_at(Stop stop) {
  current->stop = stop;
  switch_fiber(current->resume, scheduler);
}

[[gnu::no_sanitize_address]] void fiber_main() {
  if (!__builtin_setjmp(current->start)) jump(scheduler);
  (*current_kernel)();
  stop_at({Stop::kExit, 0});
}

[[gnu::noipa, gnu::no_sanitize_address]] void create_fiber(Fiber* fiber) {
  ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = std::malloc(kStackBytes);
  context.uc_stack.ss_size = kStackBytes;
  makecontext(&context, fiber_main, 0);
  current = fiber;
  if (!__builtin_setjmp(scheduler)) setcontext(&context);
}

// Runs a warp to its next barrier or its exit; false if its lanes part ways.
bool run_warp(Fiber* block, unsigned warp, unsigned order) {
  Fiber* lanes = block + warp * kLanes;
  for (;;) {
    for (unsigned turn = 0; turn < kLanes; ++turn) {
      threadIdx.x = warp * kLanes + (turn ^ order) % kLanes;
      current = block + threadIdx.x;
      switch_fiber(scheduler, current->resume);
    }
    for (unsigned lane = 0; lane < kLanes; ++lane) {
      if (lanes[lane].stop != lanes[0].stop || lanes[lane].stop.kind == Stop::kPartialMask) return false;
      offers[lane] = lanes[lane].offer;
    }
    if (lanes[0].stop.kind != Stop::kShuffle) return true;
  }
}

// Runs a block to its next grid barrier or its exit; false if its threads part ways.
bool run_block(Fiber* block) {
  constexpr unsigned kWarps = kThreads / kLanes;
  do {
    const unsigned order = shuffler() >> 8;
    for (unsigned turn = 0; turn < kWarps; ++turn) {
      if (!run_warp(block, (turn ^ order / kLanes) % kWarps, order)) return false;
    }
    for (unsigned warp = 1; warp < kWarps; ++warp) {
      if (block[warp * kLanes].stop != block[0].stop) return false;
    }
  } while (block[0].stop.kind == Stop::kBarrier);
  return true;
}

// Runs `count` blocks that are resident together to their exit.
const char* run_resident(unsigned first, unsigned count, bool cooperative) {
  for (unsigned block = 0; block < count; ++block) {
    for (Fiber& fiber : fibers[block]) std::memcpy(fiber.resume, fiber.start, sizeof(Jump));
  }
  for (;;) {
    const unsigned order = shuffler() >> 8;
    for (unsigned turn = 0; turn < count; ++turn) {
      blockIdx.x = first + (turn + order) % count;
      if (!run_block(fibers[blockIdx.x - first])) return "the threads of a block diverged";
    }
    for (unsigned block = 1; block < count; ++block) {
      if (fibers[block][0].stop != fibers[0][0].stop) return "blocks reached different barriers";
    }
    if (fibers[0][0].stop.kind == Stop::kExit) return cudaSuccess;
    if (!cooperative) return "a grid barrier outside a cooperative launch";
  }
}

void read_removed_barrier() {
  const char* setting = std::getenv("EMULATION_REMOVED_BARRIER");
  const char* colon = setting ? std::strrchr(setting, ':') : nullptr;
  removed_line = colon ? std::atoi(colon + 1) : 0;
  if (colon) removed_file.assign(setting, colon);
}

bool is_removed(const char* file, int line) {
  return line == removed_line && std::string_view(file).ends_with(removed_file);
}

}  // namespace

void wait_for_block(const char* file, int line) {
  if (!is_removed(file, line)) stop_at({Stop::kBarrier, line});
}

void wait_for_grid(const char* file, int line) {
  if (!is_removed(file, line)) stop_at({Stop::kGridBarrier, line});
}

const uint64_t* exchange_in_warp(unsigned mask, uint64_t offer, int line) {
  current->offer = offer;
  stop_at({mask == ~0u ? Stop::kShuffle : Stop::kPartialMask, line});
  return offers;
}

const char* run_grid(unsigned blocks, unsigned threads, bool cooperative,
                     const std::function<void()>& kernel) {
  if (blocks == 0 || threads != kThreads) return "invalid configuration argument";
  if (cooperative && blocks > kMultiprocessors) return "too many blocks in cooperative launch";
  static std::mutex one_launch;
  const std::lock_guard lock(one_launch);
  if (!current) {
    for (auto& block : fibers) {
      for (Fiber& fiber : block) create_fiber(&fiber);
    }
  }
  read_removed_barrier();
  shuffler.seed();
  current_kernel = &kernel;
  gridDim.x = blocks;
  if (cooperative) return run_resident(0, blocks, true);
  while (blocks-- > 0) {
    if (const char* fault = run_resident(blocks, 1, false)) return fault;
  }
  return cudaSuccess;
}

}  // namespace emulation

extern "C" AOTITorchError emulated_current_stream(int32_t, void** stream) {
  *stream = &emulation::current_stream;
  return AOTI_TORCH_SUCCESS;
}
