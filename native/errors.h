// What a user can get wrong. `require`, in basics.h, is for what only a damaged file or a bug can.
#pragma once

#include <cstdio>
#include <limits>
#include <stdexcept>
#include <string>

namespace tabconv {

// As in include/tabconv.h.
enum class Fault { kArgument = 1, kUnreadable, kDamaged, kTooNew, kMemory };

struct Error : std::runtime_error {
  Error(Fault fault, const std::string& message) : std::runtime_error(message), fault(fault) {}
  Fault fault;
};

// Memory is asked for here before it is allocated, so that a small file cannot claim all that there is. A pass
// over an array counts too: many nodes may share one, and would otherwise take any time.
class Budget {
 public:
  explicit Budget(double limit = std::numeric_limits<double>::infinity()) : limit_(limit) {}

  void require_room(double bytes) const {
    if (spent_ + bytes <= limit_) return;
    char message[200];
    std::snprintf(
        message, sizeof message,
        "This needs at least %.4g MB, and memory_limit allows %.4g MB. Raise it if you trust the file and the input.",
        (spent_ + bytes) / 1e6, limit_ / 1e6);
    throw Error(Fault::kMemory, message);
  }

  void spend(double bytes) { require_room(bytes), spent_ += bytes; }

 private:
  double limit_, spent_ = 0;
};

}  // namespace tabconv
