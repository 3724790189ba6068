#include "session/memory.h"

#include <chrono>
#include <thread>
#include <utility>

#include "runtime/system.h"

namespace tabconv {
namespace {

constexpr Size kPlansKept = 16;

std::vector<Port> ports_for(const std::vector<Shape>& shapes) {
  std::vector<Port> ports;
  for (const Shape& shape : shapes) ports.push_back({shape});
  return ports;
}

double bytes_beyond(const PackedSizes& wanted, const PackedSizes& present) {
  double bytes = 0;
  for (const auto& [place, size] : wanted) bytes += present.count(place) ? 0 : size;
  return bytes;
}

// The workspace, and the floats that uint8 pictures become.
double block_for(const Need& need, Size pass, bool normalises) {
  return Block::size_for(pass * (need.placement.bytes() + normalises * need.input_bytes));
}

// The threads' scratch, and one image of the caller's arrays: a small file must not make those huge either.
double beside_block(const Need& need, int threads, bool normalises) {
  return threads * need.scratch + need.output_bytes + !normalises * need.input_bytes;
}

}  // namespace

std::shared_ptr<SessionMemory::Plan> SessionMemory::plan_for(const std::vector<Shape>& shapes) {
  const auto known = [&]() -> std::shared_ptr<Plan> {
    const auto found = std::find_if(plans_.begin(), plans_.end(), [&](const auto& x) { return x->shapes == shapes; });
    return found == plans_.end() ? nullptr : (plans_.splice(plans_.end(), plans_, found), plans_.back());
  };
  if (const Lock lock(Guarded::kExecutables); const auto plan = known()) return plan;
  Need need(graph_, ports_for(shapes), machine_.kernels.target, file_);
  const double bytes = std::max(bytes_alone(need, 1, false), bytes_alone(need, 1, true));
  if (bytes > limit_) throw beyond_limit("An image of the shape [" + text_of(shapes[0]) + "] needs", bytes, limit_);
  const Lock lock(Guarded::kExecutables);
  if (const auto plan = known()) return plan;
  const auto oldest = std::find_if(plans_.begin(), plans_.end(), [](const auto& x) { return x.use_count() == 1; });
  if (Size(plans_.size()) >= kPlansKept && oldest != plans_.end()) plans_.erase(oldest);
  return plans_.emplace_back(std::make_shared<Plan>(Plan{shapes, std::move(need)}));
}

double SessionMemory::bytes_alone(const Need& need, Size pass, bool normalises) const {
  return file_.spent() + need.weight_bytes + need.program + block_for(need, pass, normalises) +
         beside_block(need, machine_.threads, normalises);
}

double SessionMemory::bytes_of_programs(bool only_running) const {
  double bytes = 0;
  for (const auto& plan : plans_) bytes += plan->calls || (plan->executable && !only_running) ? plan->need.program : 0;
  return bytes;
}

// A forked child has none of the calls that its parent was running.
void SessionMemory::forget_other_threads() {
  if (fork_depth_ == fork_depth()) return;
  fork_depth_ = fork_depth(), running_bytes_ = 0, first_in_line_ = nullptr;
  for (const auto& plan : plans_) plan->calls = 0;
}

// It delegates, so that the destructor runs if the rest throws.
SessionMemory::Claim::Claim(SessionMemory& owner, std::shared_ptr<Plan> plan, Size images, bool normalises,
                            const Interrupt& interrupt)
    : Claim(owner) {
  const Need& need = (plan_ = std::move(plan))->need;
  const int threads = owner.machine_.threads;
  pass = need.placement.images_in_a_pass(images, threads, normalises ? Size(need.input_bytes) : 0);
  while (pass > 1 && owner.bytes_alone(need, pass, normalises) > owner.limit_) pass /= 2;
  const double block_bytes = images ? block_for(need, pass, normalises) : 0;
  while (!admit(block_bytes, beside_block(need, threads, normalises))) {
    if (interrupt) interrupt();
    std::this_thread::sleep_for(std::chrono::microseconds(500));  // a condition variable would not survive a fork
  }
  if (!executable_) {
    executable_ = std::make_shared<const Executable>(owner.graph_, ports_for(plan_->shapes),
                                                     std::vector<Port>(owner.graph_.outputs.size()), owner.machine_);
    const Lock lock(Guarded::kExecutables);
    plan_->executable = executable_;
  }
  if (block_bytes && !block_.memory) block_ = Block(Size(block_bytes));
}

bool SessionMemory::Claim::admit(double block_bytes, double other_bytes) {
  SessionMemory& all = owner_;
  const Need& need = plan_->need;
  const Lock lock(Guarded::kExecutables);
  all.forget_other_threads();
  if (plan_->calls && !plan_->executable) return false;  // another call is building it
  if (all.first_in_line_ && all.first_in_line_ != this) return false;

  double unpacked = plan_->executable ? 0 : bytes_beyond(need.weights, all.packed_);
  const auto room = [&](bool with_idle) {
    const double programs = all.bytes_of_programs(!with_idle) + with_idle * all.idle_.bytes();
    return all.limit_ - all.file_.spent() - all.packed_bytes_ - unpacked - programs - all.running_bytes_;
  };
  const double own = block_bytes + other_bytes + (plan_->calls ? 0 : need.program);
  if (room(false) < own && all.running_bytes_) return all.first_in_line_ = this, false;
  if (room(false) < own) {  // weights that were packed for other sizes are in the way
    for (const auto& plan : all.plans_) plan->executable = nullptr;
    for (const auto& [place, bytes] : all.packed_) place.first->packed.clear();
    all.packed_.clear(), all.packed_bytes_ = 0, unpacked = need.weight_bytes;
  }
  if (unpacked) all.packed_.insert(need.weights.begin(), need.weights.end());
  if (block_bytes) block_ = all.idle_.take(block_bytes, block_bytes + room(false) - own);
  all.packed_bytes_ += std::exchange(unpacked, 0);
  all.running_bytes_ += bytes_ = std::ceil(std::max<double>(block_bytes, block_.bytes) + other_bytes);
  ++plan_->calls, executable_ = plan_->executable, all.first_in_line_ = nullptr;

  if (room(true) < 0) all.idle_.clear();
  for (auto plan = all.plans_.begin(); plan != all.plans_.end() && room(true) < 0; ++plan)
    if (!(*plan)->calls) (*plan)->executable = nullptr;
  return true;
}

SessionMemory::Claim::~Claim() {
  const Lock lock(Guarded::kExecutables);
  if (owner_.first_in_line_ == this) owner_.first_in_line_ = nullptr;
  if (!bytes_) return;
  owner_.running_bytes_ -= bytes_, --plan_->calls, executable_ = nullptr;
  owner_.idle_.give_back(std::move(block_));
}

}  // namespace tabconv
