// What a user can get wrong. `require`, in basics.h, is for what only a damaged file or a bug can.
#pragma once

#include <algorithm>
#include <cmath>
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

// The figure is rounded up, so that a limit of just that is enough.
inline Error beyond_limit(const std::string& needs, double bytes, double limit) {
  const double unit = std::pow(10, std::floor(std::log10(bytes)) - 3);
  char message[300];
  std::snprintf(message, sizeof message,
                "%s %.4g MB, and memory_limit allows %.4g MB. Raise it if you trust the file and the input.",
                needs.c_str(), std::ceil(bytes / unit) * unit / 1e6, limit / 1e6);
  return Error(Fault::kMemory, message);
}

// What reading a file and lowering its graph allocate is asked for here first, so that a small file cannot claim all
// the memory that there is. They may go a little beyond the limit, to find out how much a run would need.
class Budget {
 public:
  explicit Budget(double limit = std::numeric_limits<double>::infinity()) : limit_(limit) {}

  void require_room(double bytes) const {
    const double total = spent_ + borrowed_ + bytes;
    if (total > limit_ + kSlack) throw beyond_limit("This needs more than", total, limit_);
  }

  void spend(double bytes) { require_room(bytes), spent_ += bytes; }

  // A pass over an array counts a little: many nodes may share one, and would otherwise take any time.
  void pass_over(double bytes) { spend(bytes / 32); }

  // For as long as one node is being lowered.
  void borrow(double bytes) { require_room(bytes), pass_over(bytes), borrowed_ += bytes; }
  void give_back() { most_borrowed_ = std::max(most_borrowed_, borrowed_), borrowed_ = 0; }

  double spent() const { return spent_ + std::max(most_borrowed_, borrowed_); }

 private:
  static constexpr double kSlack = 32e6;
  double limit_, spent_ = 0, borrowed_ = 0, most_borrowed_ = 0;
};

}  // namespace tabconv
