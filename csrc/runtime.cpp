// Arguments, memory and the choice of instruction set.
#include "runtime.h"

#include <sys/mman.h>

#include <cstdlib>
#include <new>
#include <stdexcept>

namespace greedy {

#define GREEDY_DECLARE(isa)                                                        \
  namespace isa {                                                                  \
  bool dispatch(std::string_view kernel, std::string_view type, const Call& call); \
  }
GREEDY_DECLARE(avx512)
GREEDY_DECLARE(avx2)
GREEDY_DECLARE(baseline)

namespace {

constexpr Index kCacheLine = 64;
constexpr Index kHugePage = Index{2} << 20;

struct InstructionSet {
  std::string name;
  decltype(&baseline::dispatch) dispatch;
};

std::vector<InstructionSet> detect() {
  std::vector<InstructionSet> sets;
#if defined(__x86_64__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
                    __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2");
  const bool avx512 = avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl");
  if (avx512) sets.push_back({"avx512", avx512::dispatch});
  if (avx2) sets.push_back({"avx2", avx2::dispatch});
#endif
  sets.push_back({"baseline", baseline::dispatch});
  return sets;
}

const std::vector<InstructionSet>& available() {
  static const std::vector<InstructionSet> sets = detect();
  return sets;
}

}  // namespace

std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
  for (const InstructionSet& set : available()) names.push_back(set.name);
  return names;
}

std::string names_of(Paths paths) {
  std::string names;
  for (const char* name : {"gram", "borrowed_gram", "bounded_search", "residual", "normal_equations",
                           "wide_ridge", "sparse_product", "dense_product", "split_product", "warm_ranking",
                           "comparison_sort", "radix_sort"}) {
    if (paths & 1) names.append(name).append(" ");
    paths >>= 1;
  }
  return names;
}

Paths run(std::string_view instruction_set, std::string_view kernel, std::string_view type,
          const Call& call) {
  for (const InstructionSet& set : available()) {
    if (set.name != instruction_set) continue;
    return supervise(call, [&] {
      if (!set.dispatch(kernel, type, call)) {
        throw std::invalid_argument("no kernel " + std::string(kernel) + " for " + std::string(type));
      }
    });
  }
  throw std::invalid_argument("this CPU has no instruction set " + std::string(instruction_set));
}

void Call::add_integer(std::string name, Index value) {
  arguments_.push_back({std::move(name), value, static_cast<double>(value)});
}

void Call::add_number(std::string name, double value) { arguments_.push_back({std::move(name), 0, value}); }

const Call::Argument& Call::find(std::string_view name) const {
  for (const Argument& argument : arguments_) {
    if (argument.name == name) return argument;
  }
  throw std::invalid_argument("the kernel needs the argument " + std::string(name));
}

void* allocate(Index count, Index element_bytes) {
  Index bytes;
  void* memory = nullptr;
  if (__builtin_mul_overflow(count, element_bytes, &bytes) ||
      posix_memalign(&memory, bytes >= 2 * kHugePage ? kHugePage : kCacheLine, bytes) != 0) {
    throw std::bad_alloc();
  }
  prefer_huge_pages(memory, bytes);
  return memory;
}

void release(void* memory) { std::free(memory); }

void prefer_huge_pages([[maybe_unused]] void* memory, [[maybe_unused]] Index bytes) {
#ifdef MADV_HUGEPAGE
  if (memory == nullptr || bytes < 2 * kHugePage) return;
  const Index address = reinterpret_cast<Index>(memory);
  const Index begin = ceil_div(address, kHugePage) * kHugePage;
  const Index end = (address + bytes) / kHugePage * kHugePage;
  madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);  // only advice: failure is harmless
#endif
}

}  // namespace greedy
