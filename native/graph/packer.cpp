#include "graph/packer.h"

#include "runtime/pool.h"
#include "runtime/system.h"

namespace tabconv {

Key key_of(const char* layout, std::vector<Size> numbers, const std::vector<Size>& taps) {
  numbers.insert(numbers.end(), taps.begin(), taps.end());
  return {layout, numbers};
}

void in_parallel(Size count, double bytes, const Machine& machine, const std::function<void(Size)>& task) {
  parallel_stages({count}, bytes < 1 << 16 ? 1 : machine.threads, [&](size_t, Size index) { task(index); });
}

void Packer::add(Packing packing, Step& step, Use use) {
  require(packing.bytes < 0x1p48, "the weights are impossibly large");
  wanted_.emplace_back(std::move(packing), &step, std::move(use));
}

PackedSizes Packer::sizes() const {
  PackedSizes sizes;
  for (const auto& [packing, step, use] : wanted_) sizes[{packing.weights, packing.key}] = packing.bytes;
  return sizes;
}

std::vector<std::shared_ptr<const Packed>> Packer::finish(const Machine& machine) {
  const Lock lock(Guarded::kPackedWeights);
  const auto room_for = [](double bytes) { return rounded_up(Size(bytes), kCacheLine); };
  Size missing = 0, used = 0;
  for (const auto& [place, bytes] : sizes()) missing += place.first->packed.count(place.second) ? 0 : room_for(bytes);
  // Lookups jump all over a table, and with small pages most would also miss the address cache.
  const std::shared_ptr<uint8_t> memory = zeroed_memory(missing, missing >= kHugePage / 8);
  std::vector<std::shared_ptr<const Packed>> all;
  for (const auto& [packing, step, use] : wanted_) {
    auto& known = packing.weights->packed;
    if (!known.count(packing.key)) {
      const auto packed = std::make_shared<Packed>();
      packed->bytes = {memory, memory.get() + used}, used += room_for(packing.bytes);
      packing.fill(*packed, machine);
      known[packing.key] = packed;
    }
    const Packed& packed = *all.emplace_back(known[packing.key]);
    step->weights = {packed.bytes.get(), Size(packing.bytes)};
    if (use) use(packed);
  }
  return all;
}

}  // namespace tabconv
