// Arguments, memory and the choice of instruction set.
#include "runtime.h"

#include <cstdlib>
#include <new>
#include <stdexcept>

#ifdef __x86_64__
#include <cpuid.h>
#endif
#ifdef __linux__
#include <sys/mman.h>
#endif

namespace greedy {

namespace {

constexpr Index kCacheLine = 64;
constexpr Index kHugePage = Index{2} << 20;

constexpr std::string_view kTypes[] = {"float32", "float64", "complex64", "complex128"};

struct InstructionSet {
  std::string_view name;
  int vector_bytes;
  std::vector<Entry> entries;
};

// Units add their kernels while the core loads, in any order, so a global might not be constructed yet.
std::vector<InstructionSet>& all_sets() {
  static std::vector<InstructionSet> sets{{"avx512", 64, {}}, {"avx2", 32, {}}, {"baseline", 16, {}}};
  return sets;
}

// Asks the CPU itself, since with Zig's clang `__builtin_cpu_supports` always answers no.
int widest_vector_bytes() {
#if defined(__x86_64__)
  constexpr unsigned kAvxRegisters = 0x06, kAvx512Registers = 0xe6;
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned eax, ebx, ecx, edx, saved_by_system;
  if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx) || !has(ecx, bit_OSXSAVE | bit_AVX | bit_FMA)) return 16;
  asm volatile("xgetbv" : "=a"(saved_by_system), "=d"(edx) : "c"(0));
  if (!has(saved_by_system, kAvxRegisters) || !__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx)) return 16;
  const bool avx512 = has(ebx, bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL);
  if (has(ebx, bit_AVX2 | bit_BMI | bit_BMI2))
    return avx512 && has(saved_by_system, kAvx512Registers) ? 64 : 32;
#endif
  return 16;
}

// Returns aligned memory within a larger block, whose address is kept just before it for `release`.
// posix_memalign is several times slower than malloc, and a small solve takes dozens of buffers.
void* allocate(std::size_t bytes) {
  const std::size_t alignment = bytes >= 2 * kHugePage ? kHugePage : kCacheLine;
  void* block = nullptr;
#ifdef __SANITIZE_ADDRESS__  // the result then ends with the block, so that an overrun shows
  if (posix_memalign(&block, alignment, bytes + alignment) != 0) throw std::bad_alloc();
#else
  block = std::malloc(bytes + alignment);
  if (block == nullptr) throw std::bad_alloc();
#endif
  char* memory = static_cast<char*>(block) + (alignment - reinterpret_cast<std::size_t>(block) % alignment);
  reinterpret_cast<void**>(memory)[-1] = block;
  prefer_huge_pages(memory, bytes);
  return memory;
}

void release(void* memory) {
  if (memory != nullptr) std::free(static_cast<void**>(memory)[-1]);
}

}  // namespace

void add_kernels(int vector_bytes, int needed_bytes, const Entry* entries) {
  static const int widest = widest_vector_bytes();
  if (needed_bytes > widest) return;
  for (InstructionSet& set : all_sets()) {
    if (set.vector_bytes != vector_bytes) continue;
    for (const Entry* entry = entries; entry->name != nullptr; ++entry) set.entries.push_back(*entry);
  }
}

std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
  for (const InstructionSet& set : all_sets()) {
    if (!set.entries.empty()) names.emplace_back(set.name);
  }
  return names;
}

std::string names_of(Paths paths) {
  std::string names;
  for (const char* name : {"gram",          "borrowed_gram",  "cholesky",         "bounded_search",
                           "refinement",    "residual",       "in_place",         "forecast",
                           "shortlist",     "screen",         "normal_equations", "weak_atoms",
                           "wide_ridge",    "subset_product", "sparse_product",   "dense_product",
                           "split_product", "warm_ranking",   "comparison_sort",  "radix_sort"}) {
    if (paths & 1) names.append(name).append(" ");
    paths >>= 1;
  }
  return names;
}

Paths run(std::string_view instruction_set, std::string_view kernel, std::string_view type,
          const Call& call) {
  const std::size_t column = std::find(std::begin(kTypes), std::end(kTypes), type) - kTypes;
  for (const InstructionSet& set : all_sets()) {
    if (set.name != instruction_set || column == std::size(kTypes)) continue;
    for (const Entry& entry : set.entries) {
      if (entry.name != kernel || entry.kernels[column] == nullptr) continue;
      return supervise(call, [&] { entry.kernels[column](call); });
    }
  }
  throw std::invalid_argument("no kernel " + std::string(kernel) + " for " + std::string(type) + " and " +
                              std::string(instruction_set) + " on this CPU");
}

void Call::add_integer(std::string name, Index value) {
  arguments_.push_back({std::move(name), value, static_cast<double>(value)});
}

void Call::add_number(std::string name, double value) { arguments_.push_back({std::move(name), 0, value}); }

Index Call::size_or(std::string_view name, Index otherwise) const {
  for (const Argument& argument : arguments_) {
    if (argument.name == name) return argument.integer;
  }
  return otherwise;
}

const Call::Argument& Call::find(std::string_view name) const {
  for (const Argument& argument : arguments_) {
    if (argument.name == name) return argument;
  }
  throw std::invalid_argument("the kernel needs the argument " + std::string(name));
}

Storage::Storage(Storage&& other) noexcept { *this = std::move(other); }

Storage& Storage::operator=(Storage&& other) noexcept {
  std::swap(memory_, other.memory_);
  std::swap(capacity_, other.capacity_);
  return *this;
}

Storage::~Storage() { release(memory_); }

void Storage::replace(Index count, Index element_bytes) {
  if (count <= 0) return;
  Index bytes;
  if (__builtin_mul_overflow(count, element_bytes, &bytes)) throw std::bad_alloc();
  release(std::exchange(memory_, allocate(bytes)));
  capacity_ = count;
}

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
