// All that a session holds, within its limit: the file, packed weights, an executable for each of the latest image
// sizes, and workspaces. What no call is using is dropped to make room, and a call waits for room that others use.
#pragma once

#include <list>

#include "graph/executable.h"
#include "runtime/workspace.h"

namespace tabconv {

// Called now and then during a long call. It ends the call by throwing.
using Interrupt = std::function<void()>;

class SessionMemory {
 public:
  // One image size.
  struct Plan {
    std::vector<Shape> shapes;
    Need need;
    std::shared_ptr<const Executable> executable = nullptr;
    int calls = 0;
  };

  // The right to run one call.
  class Claim {
   public:
    Claim(SessionMemory& owner, std::shared_ptr<Plan> plan, Size images, bool normalises, const Interrupt& interrupt);
    ~Claim();
    Claim(const Claim&) = delete;

    const Program& program() const { return *executable_->program; }
    Size pass;  // images at once
    uint8_t* workspace() const { return block_.memory.get(); }
    float* normalised() const { return reinterpret_cast<float*>(workspace() + pass * plan_->need.placement.bytes()); }

   private:
    explicit Claim(SessionMemory& owner) : owner_(owner) {}
    bool admit(double block_bytes, double other_bytes);

    SessionMemory& owner_;
    std::shared_ptr<Plan> plan_;
    std::shared_ptr<const Executable> executable_;
    Block block_;
    double bytes_ = 0;  // once it is admitted
  };

  // `file` has spent what the graph itself takes.
  SessionMemory(const Graph& graph, const Machine& machine, const Budget& file, double limit)
      : graph_(graph), machine_(machine), file_(file), limit_(limit) {}

  // Throws as Need does, and Error if a call at this size could not stay within the limit even alone.
  std::shared_ptr<Plan> plan_for(const std::vector<Shape>& shapes);

  // Now, and not in the first call.
  void build(const std::vector<Shape>& shapes) { Claim(*this, plan_for(shapes), 0, false, {}); }

 private:
  double bytes_alone(const Need& need, Size pass, bool normalises) const;
  double bytes_of_programs(bool only_running) const;
  void forget_other_threads();

  const Graph& graph_;
  const Machine& machine_;
  const Budget file_;
  const double limit_;

  std::list<std::shared_ptr<Plan>> plans_;  // the latest last
  PackedSizes packed_;
  double packed_bytes_ = 0, running_bytes_ = 0;
  Workspaces idle_;
  const Claim* first_in_line_ = nullptr;  // or small calls would keep a large one waiting for ever
  int fork_depth_ = 0;
};

}  // namespace tabconv
