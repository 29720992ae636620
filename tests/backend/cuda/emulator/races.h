// Find data races, whatever order the threads happen to run in: two threads touch one word, at
// least one writes, and no barrier of their block lies between. Lanes of a warp get no exemption.
#pragma once
#include <cstdint>
#include <unordered_map>

struct Access {
  long block = -1;
  unsigned thread = 0;
  unsigned long epoch = 0;  // barriers passed
};

class RaceChecker {
 public:
  void clear() { words_.clear(); }

  // Note an access, and tell whether it races with an earlier one.
  bool races(const Access& now, std::uintptr_t word, bool writes, bool in_shared_memory) {
    const auto concurrent = [&](const Access& earlier) {
      if (earlier.block != now.block) return earlier.block >= 0 && !in_shared_memory;
      return earlier.thread != now.thread && earlier.epoch == now.epoch;
    };
    History& history = words_[word];
    const bool found = concurrent(history.write) ||
                       (writes && (concurrent(history.read) || concurrent(history.other_read)));
    if (writes) {
      history.write = now;
    } else {
      if (concurrent(history.read)) history.other_read = history.read;
      history.read = now;
    }
    return found;
  }

 private:
  // Two readers suffice: whichever thread writes next, one of them is another thread.
  struct History {
    Access write, read, other_read;
  };
  std::unordered_map<std::uintptr_t, History> words_;
};
