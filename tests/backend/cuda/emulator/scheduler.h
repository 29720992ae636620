// What a kernel built for the CPU and the scheduler that runs it know of each other.
#pragma once

struct Dim3 {
  unsigned x, y, z;
};

struct Launch {
  void (*kernel)(void**);
  void** arguments;
  Dim3 grid;
  unsigned n_threads;
  unsigned order;      // of blocks, warps and lanes: 0 forward, 1 backward, else a shuffle's seed
  bool last_block;     // whether to run that one alone
  char* shared_begin;  // the kernel's __shared__ variables
  char* shared_end;
};

struct Place {
  Dim3 thread, block, block_size, grid_size;
};

// Memory whose reads a build with the race checker counts.
struct Watch {
  const char *begin, *end;
  unsigned long bytes_read;
};

#pragma GCC visibility push(default)
extern "C" {
extern Place place;  // of the running thread
extern Watch watch;

// Return null, or what the kernel did wrong.
const char* run_kernel(const Launch* launch);

// Wait for the whole block to reach the same source line.
void wait_for_block(int line);

// Wait for the whole warp to reach the same source line, and return the values of its 32 lanes.
const unsigned long long* exchange_in_warp(unsigned mask, unsigned long long value, int line);
}
#pragma GCC visibility pop
