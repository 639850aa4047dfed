// What the kernels of every instruction set share: arguments, threads, interruption and memory.
//
// Every standard header that a kernel needs is included here, before any target pragma. The linker keeps
// one copy of each standard template, so none may be compiled for an instruction set that a CPU can lack.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <string_view>
#include <type_traits>
#include <utility>
#include <vector>

#if defined(__x86_64__)
#include <immintrin.h>
#endif

namespace greedy {

using Index = std::int64_t;     // a size or an offset
using Position = std::int32_t;  // a place within one row

// The arguments of a kernel by name. The caller vouches for the size of every buffer.
class Call {
 public:
  int threads = 1;
  // Asked on the calling thread about ten times a second. If it returns true, the call throws Interrupted.
  bool (*should_stop)() = nullptr;

  void add_integer(std::string name, Index value);
  void add_number(std::string name, double value);

  Index size(std::string_view name) const { return find(name).integer; }
  // For an argument that only some calls have, such as the stride of an array that signals may share.
  Index size_or(std::string_view name, Index otherwise) const;
  double number(std::string_view name) const { return find(name).number; }

  // Null for a buffer that was left out.
  template <class T>
  const T* input(std::string_view name) const {
    return reinterpret_cast<const T*>(size(name));
  }
  template <class T>
  T* output(std::string_view name) const {
    return reinterpret_cast<T*>(size(name));
  }

 private:
  struct Argument {
    std::string name;
    Index integer;
    double number;
  };
  const Argument& find(std::string_view name) const;
  std::vector<Argument> arguments_;
};

struct Interrupted {};

// The ways in which a kernel can do a job. A call reports those that it took, so that tests can insist on
// one.
enum class Path {
  kGram,
  kBorrowedGram,
  kCholesky,
  kBoundedSearch,
  kRefinement,
  kResidual,
  kInPlace,
  kForecast,
  kShortlist,
  kScreen,
  kNormalEquations,
  kWeakAtoms,
  kWideRidge,
  kSubsetProduct,
  kSparseProduct,
  kDenseProduct,
  kSplitProduct,
  kWarmRanking,
  kComparisonSort,
  kRadixSort,
};
using Paths = std::uint32_t;  // one bit for each
void mark(Path path);
std::string names_of(Paths paths);

// A kernel for float32, float64, complex64 and complex128, each null if it is not offered.
struct Entry {
  const char* name;
  void (*kernels[4])(const Call&);
};

// Takes a unit's table, which ends with an empty entry. `needed_bytes` is the width that the CPU must have.
void add_kernels(int vector_bytes, int needed_bytes, const Entry* entries);

// The instruction sets that this build and this CPU have, best first.
std::vector<std::string> instruction_sets();
bool uses_openmp();

// `type` is the torch name of the kernel's field, such as "float32".
Paths run(std::string_view instruction_set, std::string_view kernel, std::string_view type, const Call& call);

// A borrowed callable. Unlike std::function, it needs no standard template of the callable's type.
template <class... Arguments>
class FunctionRef {
 public:
  template <class Callable>
  FunctionRef(const Callable& callable)
      : callable_(&callable), invoke_([](const void* target, Arguments... arguments) {
          (*static_cast<const Callable*>(target))(arguments...);
        }) {}
  void operator()(Arguments... arguments) const { invoke_(callable_, arguments...); }

 private:
  const void* callable_;
  void (*invoke_)(const void*, Arguments...);
};

// One thread's view of the items of a parallel loop.
class Queue {
 public:
  struct Shares;
  Queue(Shares& shares, int thread) : shares_(shares), share_(thread) {}

  bool next(Index& item) {
    if (next_ == end_ && !refill()) return false;
    item = next_++;
    return true;
  }

 private:
  bool refill();
  Shares& shares_;
  int share_;
  Index next_ = 0;
  Index end_ = 0;
};

// Runs `worker` once on each of up to `threads` threads, which between them take items 0..count-1.
// `cost` is a rough count of operations for one item. The first exception is thrown again on the caller.
void parallel(int threads, Index count, Index cost, FunctionRef<Queue&> worker);

// Runs `body` as one call: subnormal results flush to zero, and `checkpoint` can interrupt it.
Paths supervise(const Call& call, FunctionRef<> body);

// Reports about `cost` operations done, and throws Interrupted if the call has been stopped.
void checkpoint(Index cost);

// Asks for huge pages: faulting a large fresh buffer in by small pages can cost more than filling it.
void prefer_huge_pages(void* memory, Index bytes);

// A large output that the kernel writes in full.
template <class T>
T* fresh_output(const Call& call, std::string_view name, Index count) {
  T* output = call.output<T>(name);
  prefer_huge_pages(output, count * sizeof(T));
  return output;
}

// Memory aligned to a cache line. Its functions are not inline, which spares every kernel's build.
class Storage {
 public:
  Storage() = default;
  Storage(Storage&& other) noexcept;
  Storage& operator=(Storage&& other) noexcept;
  ~Storage();

 protected:
  // Throws std::bad_alloc.
  void replace(Index count, Index element_bytes);

  void* memory_ = nullptr;
  Index capacity_ = 0;
};

// Uninitialised storage for trivial types.
template <class T>
class Buffer : Storage {
 public:
  Buffer() = default;
  explicit Buffer(Index count) { replace(count, sizeof(T)); }

  // Does not keep the contents.
  void reserve(Index count) {
    if (count > capacity_) replace(count, sizeof(T));
  }
  operator T*() const { return static_cast<T*>(memory_); }
  T* data() const { return *this; }
};

// Sorts by decreasing score; ties go to the lower position.
template <class R>
struct Ranked {
  R score;
  Position position;
  bool operator<(const Ranked& other) const {
    return score > other.score || (score == other.score && position < other.position);
  }
};

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }

}  // namespace greedy
