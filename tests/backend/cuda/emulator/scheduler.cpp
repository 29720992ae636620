// Run a kernel on the CPU: one block at a time, with a fiber for each of its threads.
#include "scheduler.h"

#include <ucontext.h>

#include <algorithm>
#include <cstring>
#include <numeric>
#include <random>
#include <vector>

#include "races.h"

Place place;
Watch watch;

namespace {

constexpr unsigned WARP = 32, MOST_THREADS = 1024;
constexpr std::size_t STACK_BYTES = (1 << 17) + 320;  // off a power of two, to spread cache sets

enum class State { AT_WARP_CALL, AT_BARRIER, DONE };

struct Context {
  void* buffer[5];  // of __builtin_setjmp
};

struct Fiber {
  Context context;
  bool started;
  State state;
  int line;
  unsigned long long offered;
};

alignas(64) char stacks[MOST_THREADS][STACK_BYTES];
Fiber fibers[MOST_THREADS];
Context scheduler;
unsigned long long exchanged[WARP];

const Launch* launch;
const char* fault;
Access now;
RaceChecker race_checker;

// swapcontext would make a system call at every switch.
[[gnu::noipa]] void jump(Context& to) { __builtin_longjmp(to.buffer, 1); }

[[gnu::noipa]] void switch_context(Context& from, Context& to) {
  if (!__builtin_setjmp(from.buffer)) jump(to);
}

void suspend(State state, int line) {
  Fiber& fiber = fibers[place.thread.x];
  fiber.state = state;
  fiber.line = line;
  switch_context(fiber.context, scheduler);
}

void serve() {
  for (;;) {
    launch->kernel(launch->arguments);
    suspend(State::DONE, 0);
  }
}

[[gnu::noipa]] void start(unsigned thread) {
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = {stacks[thread], 0, STACK_BYTES};
  makecontext(&context, serve, 0);
  fibers[thread].started = true;
  if (!__builtin_setjmp(scheduler.buffer)) setcontext(&context);
}

void resume(unsigned thread) {
  place.thread.x = now.thread = thread;
  if (fibers[thread].started) {
    switch_context(scheduler, fibers[thread].context);
  } else {
    start(thread);
  }
}

bool together(const Fiber* first, unsigned count) {
  return std::all_of(first, first + count, [&](const Fiber& fiber) {
    return fiber.state == first->state && fiber.line == first->line;
  });
}

using Order = std::vector<unsigned>;

Order order_of(unsigned count, std::mt19937& random) {
  Order order(count);
  std::iota(order.begin(), order.end(), 0);
  if (launch->order == 1) std::reverse(order.begin(), order.end());
  if (launch->order > 1) std::shuffle(order.begin(), order.end(), random);
  return order;
}

// Run a warp up to the next barrier before any other moves: the largest skew that CUDA allows.
void run_warp(unsigned warp, const Order& lanes) {
  Fiber* first = fibers + warp * WARP;
  while (!fault) {
    for (unsigned lane : lanes) resume(warp * WARP + lane);
    if (!together(first, WARP)) fault = "the lanes of a warp wait at different places";
    if (first->state != State::AT_WARP_CALL) return;
    for (unsigned lane = 0; lane < WARP; ++lane) exchanged[lane] = first[lane].offered;
  }
}

void run_block(const Order& warps, const Order& lanes) {
  // Shared memory starts out as NaN, or -1.
  std::memset(launch->shared_begin, 0xff, launch->shared_end - launch->shared_begin);
  do {
    ++now.epoch;
    for (unsigned warp : warps) run_warp(warp, lanes);
    if (!fault && !together(fibers, launch->n_threads)) fault = "a barrier is not reached by all";
  } while (!fault && fibers[0].state != State::DONE);
}

bool within(const void* address, const void* begin, const void* end) {
  return begin <= address && address < end;
}

void touch(const char* address, std::size_t size, bool writes) {
  if (!writes && within(address, watch.begin, watch.end)) watch.bytes_read += size;
  if (within(address, stacks, stacks + MOST_THREADS) || within(address, &place, &place + 1)) return;
  const bool shared = within(address, launch->shared_begin, launch->shared_end);
  const auto first = reinterpret_cast<std::uintptr_t>(address);
  for (auto word = first / 4; word <= (first + size - 1) / 4; ++word) {
    // Neighbouring flags and halves may belong to different threads, so they have their own keys.
    if (race_checker.races(now, size < 4 ? ~first : word, writes, shared)) {
      fault = shared ? "a race on shared memory" : "a race on global memory";
    }
  }
}

}  // namespace

void wait_for_block(int line) { suspend(State::AT_BARRIER, line); }

const unsigned long long* exchange_in_warp(unsigned mask, unsigned long long value, int line) {
  if (mask != ~0u) fault = "only calls by the whole warp are emulated";
  fibers[place.thread.x].offered = value;
  suspend(State::AT_WARP_CALL, line);
  return exchanged;
}

const char* run_kernel(const Launch* requested) {
  launch = requested;
  const Dim3 grid = launch->grid;
  place = {{0, 0, 0}, {}, {launch->n_threads, 1, 1}, grid};
  fault = nullptr;
  race_checker.clear();

  std::mt19937 random(launch->order);
  const Order warps = order_of(launch->n_threads / WARP, random), lanes = order_of(WARP, random);
  const unsigned n_blocks = grid.x * grid.y * grid.z;
  for (unsigned block : launch->last_block ? Order{n_blocks - 1} : order_of(n_blocks, random)) {
    place.block = {block % grid.x, block / grid.x % grid.y, block / grid.x / grid.y};
    now.block = block;
    run_block(warps, lanes);
    if (fault) {
      for (Fiber& fiber : fibers) fiber.started = false;  // they are stuck inside this kernel
      break;
    }
  }
  return fault;
}

// With -fsanitize=thread, g++ calls these at every access. They stand in for its own library,
// which knows nothing of blocks and barriers.
extern "C" {
#define ACCESS_HOOKS(size)                                                     \
  void __tsan_read##size(const char* address) { touch(address, size, false); } \
  void __tsan_write##size(const char* address) { touch(address, size, true); }
ACCESS_HOOKS(1) ACCESS_HOOKS(2) ACCESS_HOOKS(4) ACCESS_HOOKS(8) ACCESS_HOOKS(16)
void __tsan_read_range(const char* address, std::size_t size) { touch(address, size, false); }
void __tsan_write_range(const char* address, std::size_t size) { touch(address, size, true); }
void __tsan_init() {}
}
