// Real SIMD vectors as compiler vector types. Only this file knows the instruction set.
#pragma once

#include "runtime.h"

#define GREEDY_INLINE inline __attribute__((always_inline))
#define GREEDY_LAMBDA __attribute__((always_inline))
#define GREEDY_UNROLL _Pragma("GCC unroll 16")
// Keeps a function out of line, since inlining takes most of a build's time.
#define GREEDY_APART __attribute__((noinline))
// Marks a function that runs once a call, so that it is compiled for size.
#define GREEDY_COLD __attribute__((cold, noinline))

namespace greedy::GREEDY_ISA {

constexpr int kVectorBytes = GREEDY_VECTOR_BYTES;
#if GREEDY_VECTOR_BYTES == 64 || defined(__aarch64__)
constexpr int kRegisters = 32;
#else
constexpr int kRegisters = 16;
#endif

// The SIMD vector of R. Any other R has no `Type`, so that overloads for real numbers step aside.
template <class R, bool = std::is_arithmetic_v<R>>
struct VectorOf {};
template <class R>
struct VectorOf<R, true> {
  typedef R Type __attribute__((vector_size(kVectorBytes)));
};
template <class R>
using Vec = typename VectorOf<R>::Type;
template <class V>
using Lane = std::decay_t<decltype(V{}[0])>;
// The integer vector with as many lanes as Vec<R>. Comparisons give one, and `condition ? a : b` takes one.
template <class R>
using Ints = decltype(Vec<R>{} < Vec<R>{});

template <class R>
constexpr int kLanes = kVectorBytes / sizeof(R);
template <class R>
constexpr R kInfinity = std::numeric_limits<R>::infinity();
template <class R>
constexpr R kNaN = std::numeric_limits<R>::quiet_NaN();
template <class R>
constexpr R kEpsilon = std::numeric_limits<R>::epsilon();

template <class To, class From>
GREEDY_INLINE To same_bits(From value) {
  To result;
  __builtin_memcpy(&result, &value, sizeof result);
  return result;
}

template <class R>
GREEDY_INLINE Vec<R> broadcast(R value) {
  return value - Vec<R>{};
}

template <class R>
GREEDY_INLINE Ints<R> lane_numbers() {
  Ints<R> numbers{};
  GREEDY_UNROLL for (int lane = 0; lane < kLanes<R>; ++lane) numbers[lane] = lane;
  return numbers;
}

// The positions first, first + 1, ... of a vector's lanes within a row.
template <class R>
GREEDY_INLINE Ints<R> positions_from(Index first) {
  return lane_numbers<R>() + static_cast<Position>(first);
}

// Makes the compiler hold an address or index as it is, in one register, instead of rearranging the sums.
// That matters on x86, where an arithmetic instruction with an indexed operand issues as two.
template <class T>
GREEDY_INLINE T in_register(T value) {
  asm("" : "+r"(value));
  return value;
}

// How much of a vector lies within its row: all of it, or the first `count` lanes.
struct Whole {};
struct Partial {
  int count;
};
template <class R>
constexpr int lanes_in(Whole) {
  return kLanes<R>;
}
template <class R>
constexpr int lanes_in(Partial part) {
  return part.count;
}

template <class R>
GREEDY_INLINE Vec<R> load(const R* source, Whole = {}, R = 0) {
  Vec<R> vector;
  __builtin_memcpy(&vector, source, sizeof vector);
  return vector;
}

template <class R>
GREEDY_INLINE Vec<R> load(const R* source, Partial part, R fill = 0) {
  Vec<R> vector = broadcast(fill);
#if GREEDY_X86_BYTES == 64
  if constexpr (sizeof(R) == 4) return _mm512_mask_loadu_ps(vector, (1u << part.count) - 1, source);
  if constexpr (sizeof(R) == 8) return _mm512_mask_loadu_pd(vector, (1u << part.count) - 1, source);
#elif GREEDY_X86_BYTES == 32
  const Ints<R> inside = lane_numbers<R>() < part.count;
  if constexpr (sizeof(R) == 4) return inside ? Vec<R>(_mm256_maskload_ps(source, __m256i(inside))) : vector;
  if constexpr (sizeof(R) == 8) return inside ? Vec<R>(_mm256_maskload_pd(source, __m256i(inside))) : vector;
#else
  for (int lane = 0; lane < part.count; ++lane) vector[lane] = source[lane];
  return vector;
#endif
}

template <class R>
GREEDY_INLINE void store(R* target, Vec<R> vector, Whole = {}) {
  typedef R Unaligned __attribute__((vector_size(kVectorBytes), aligned(sizeof(R))));
  *reinterpret_cast<Unaligned*>(target) = vector;
}

template <class R>
GREEDY_INLINE void store(R* target, Vec<R> vector, Partial part) {
#if GREEDY_X86_BYTES == 64
  if constexpr (sizeof(R) == 4) _mm512_mask_storeu_ps(target, (1u << part.count) - 1, vector);
  if constexpr (sizeof(R) == 8) _mm512_mask_storeu_pd(target, (1u << part.count) - 1, vector);
#else
  GREEDY_UNROLL for (int lane = 0; lane < kLanes<R>; ++lane) {
    if (lane < part.count) target[lane] = vector[lane];
  }
#endif
}

// As many 16-bit numbers as a vector has floats.
typedef std::uint16_t Halves __attribute__((vector_size(kVectorBytes / 2)));

// The processor's own conversions of float16, where it has them. math/half.h has the portable ones.
#if GREEDY_X86_BYTES == 64
GREEDY_INLINE Vec<float> widen_float16(Halves halves) {
  return _mm512_maskz_cvtph_ps(0xffff, __m256i(halves));
}
GREEDY_INLINE Halves narrow_float16(Vec<float> values) {
  return Halves(_mm512_maskz_cvtps_ph(0xffff, values, _MM_FROUND_TO_NEAREST_INT));
}
#elif GREEDY_X86_BYTES == 32
GREEDY_INLINE Vec<float> widen_float16(Halves halves) { return _mm256_cvtph_ps(__m128i(halves)); }
GREEDY_INLINE Halves narrow_float16(Vec<float> values) {
  return Halves(_mm256_cvtps_ph(values, _MM_FROUND_TO_NEAREST_INT));
}
#endif

// As many bytes as a vector has floats.
typedef std::uint8_t Bytes __attribute__((vector_size(kVectorBytes / 4)));

// The most bits of the unsigned bytes that add_quads() takes on this processor. 8 needs VNNI on x86.
inline int most_quad_bits() {
#if GREEDY_X86_BYTES == 64 || (GREEDY_X86_BYTES == 32 && __has_include(<avxvnniintrin.h>))
  static const bool has_vnni = [] {
    unsigned eax = 7, ebx, ecx = GREEDY_X86_BYTES == 32, edx;
    asm("cpuid" : "+a"(eax), "=b"(ebx), "+c"(ecx), "=d"(edx));
    return GREEDY_X86_BYTES == 32 ? eax >> 4 & 1 : ecx >> 11 & 1;
  }();
  return has_vnni ? 8 : 7;
#else
  return GREEDY_X86_BYTES == 32 ? 7 : 8;
#endif
}

// Adds to each lane the four products of its bytes in `positive`, which have kBits bits, and in `any_sign`.
// VNNI is written in assembly, so that no other code is compiled for it.
template <int kBits>
GREEDY_INLINE Ints<float> add_quads(Ints<float> sums, Ints<float> positive, Ints<float> any_sign) {
#if GREEDY_X86_BYTES == 64
  if constexpr (kBits == 7) {
    const __m512i pairs = _mm512_maddubs_epi16(__m512i(positive), __m512i(any_sign));
    return sums + Ints<float>(_mm512_madd_epi16(pairs, _mm512_set1_epi16(1)));
  }
  asm("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(positive), "v"(any_sign));
#elif GREEDY_X86_BYTES == 32
  if constexpr (kBits == 7) {
    const __m256i pairs = _mm256_maddubs_epi16(__m256i(positive), __m256i(any_sign));
    sums += Ints<float>(_mm256_madd_epi16(pairs, _mm256_set1_epi16(1)));
    asm("" : "+x"(sums));  // keeps GCC from putting off the sums, for which it lacks the registers
    return sums;
  }
#if __has_include(<avxvnniintrin.h>)
  asm("%{vex%} vpdpbusd %2, %1, %0" : "+x"(sums) : "x"(positive), "xm"(any_sign));
#endif
#else
  for (int bit = 0; bit < 32; bit += 8)
    sums += (positive >> bit & 255) * (((any_sign >> bit & 255) ^ 128) - 128);
#endif
  return sums;
}

// Calls body(offset, extent) for each vector of a row of n.
template <class R, class Body>
GREEDY_INLINE void for_each_vector(Index n, Body body) {
  Index offset = 0;
  for (; offset + kLanes<R> <= n; offset += kLanes<R>) body(offset, Whole{});
  if (offset < n) body(offset, Partial{static_cast<int>(n - offset)});
}

// Bit i is set where lane i of `a` is not below `b`, NaN included.
template <class V>
GREEDY_INLINE std::uint64_t not_below(V a, V b) {
  [[maybe_unused]] constexpr bool single = sizeof(Lane<V>) == 4;
#if GREEDY_X86_BYTES == 64
  if constexpr (single) return _mm512_cmp_ps_mask(a, b, _CMP_NLT_UQ);
  if constexpr (!single) return _mm512_cmp_pd_mask(a, b, _CMP_NLT_UQ);
#elif GREEDY_X86_BYTES == 32
  if constexpr (single) return _mm256_movemask_ps(_mm256_cmp_ps(a, b, _CMP_NLT_UQ));
  if constexpr (!single) return _mm256_movemask_pd(_mm256_cmp_pd(a, b, _CMP_NLT_UQ));
#elif GREEDY_X86_BYTES == 16
  if constexpr (single) return _mm_movemask_ps(_mm_cmpnlt_ps(a, b));
  if constexpr (!single) return _mm_movemask_pd(_mm_cmpnlt_pd(a, b));
#else
  const auto weights = ~(a < b) & ((Ints<Lane<V>>{} + 1) << lane_numbers<Lane<V>>());
  std::uint64_t bits = 0;
  GREEDY_UNROLL for (int lane = 0; lane < kLanes<Lane<V>>; ++lane) bits += weights[lane];
  return bits;
#endif
}

// `larger` and `smaller` return `a` where `b` is NaN.
template <class V>
GREEDY_INLINE V larger(V a, V b) {
  return b > a ? b : a;
}
template <class V>
GREEDY_INLINE V smaller(V a, V b) {
  return b < a ? b : a;
}

GREEDY_INLINE float absolute(float value) { return __builtin_fabsf(value); }
GREEDY_INLINE double absolute(double value) { return __builtin_fabs(value); }
template <class V, class R = Lane<V>>
GREEDY_INLINE V absolute(V vector) {
  return V(Ints<R>(vector) & std::numeric_limits<Lane<Ints<R>>>::max());
}

GREEDY_INLINE float square_root(float value) { return __builtin_sqrtf(value); }
GREEDY_INLINE double square_root(double value) { return __builtin_sqrt(value); }
template <class V, class R = Lane<V>>
GREEDY_INLINE V square_root(V vector) {
#if GREEDY_X86_BYTES == 64
  if constexpr (sizeof(R) == 4) return _mm512_maskz_sqrt_ps(0xffff, vector);
  if constexpr (sizeof(R) == 8) return _mm512_maskz_sqrt_pd(0xff, vector);
#else
  V roots{};
  GREEDY_UNROLL for (int lane = 0; lane < kLanes<R>; ++lane) roots[lane] = square_root(vector[lane]);
  return roots;
#endif
}

// The power of two at or below each size, kept where both it and its inverse are normal numbers.
template <class V, class R = Lane<V>>
GREEDY_INLINE V power_of_two_below(V size) {
  constexpr R kLeast = std::numeric_limits<R>::min();
  const V bounded = smaller(broadcast(1 / kLeast), larger(broadcast(kLeast), size));
  return V(Ints<R>(bounded) & Ints<R>(broadcast(kInfinity<R>)));
}

template <class V, class R = Lane<V>>
GREEDY_INLINE V invert_power_of_two(V power) {
  const Ints<R> one = Ints<R>(broadcast(R(1)));
  return V(one + one - Ints<R>(power));
}

// Lane i of the result is lane Pattern::source(i) of the concatenation of a and b.
template <class Pattern, class V, int... kLane>
GREEDY_INLINE V shuffle(V a, V b, std::integer_sequence<int, kLane...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Pattern::source(kLane)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Pattern::source(kLane)...});
#endif
}
template <class Pattern, class V>
GREEDY_INLINE V shuffle(V a, V b) {
  return shuffle<Pattern>(a, b, std::make_integer_sequence<int, kLanes<Lane<V>>>{});
}

template <int kCount, int kHalf>
struct Interleave {
  static constexpr int source(int lane) { return kHalf * kCount / 2 + lane / 2 + lane % 2 * kCount; }
};

// Transposes a square of vectors by repeated perfect shuffles.
template <class V, int kCount>
GREEDY_INLINE void transpose(V (&square)[kCount]) {
  GREEDY_UNROLL for (int round = 0; round < __builtin_ctz(kCount); ++round) {
    V mixed[kCount];
    GREEDY_UNROLL for (int i = 0; i < kCount / 2; ++i) {
      mixed[2 * i] = shuffle<Interleave<kCount, 0>>(square[i], square[i + kCount / 2]);
      mixed[2 * i + 1] = shuffle<Interleave<kCount, 1>>(square[i], square[i + kCount / 2]);
    }
    GREEDY_UNROLL for (int i = 0; i < kCount; ++i) square[i] = mixed[i];
  }
}

template <int kDistance>
struct Exchange {
  static constexpr int source(int lane) { return lane ^ kDistance; }
};

// Combines all lanes of a vector by `operation`, and returns the result in every lane.
template <int kDistance = 0, class V, class Operation>
GREEDY_INLINE V reduce(V vector, Operation operation) {
  constexpr int distance = kDistance == 0 ? kLanes<Lane<V>> / 2 : kDistance;
  vector = operation(vector, shuffle<Exchange<distance>>(vector, vector));
  if constexpr (distance > 1) vector = reduce<distance / 2>(vector, operation);
  return vector;
}
template <class V>
GREEDY_INLINE Lane<V> lane_sum(V vector) {
  return reduce(vector, [](V a, V b) GREEDY_LAMBDA { return a + b; })[0];
}
template <class V>
GREEDY_INLINE Lane<V> lane_max(V vector) {
  return reduce(vector, [](V a, V b) GREEDY_LAMBDA { return larger(a, b); })[0];
}
template <class V>
GREEDY_INLINE Lane<V> lane_min(V vector) {
  return reduce(vector, [](V a, V b) GREEDY_LAMBDA { return smaller(a, b); })[0];
}

// Writes the lane sum of each of four vectors, with fewer shuffles than four calls of `lane_sum`.
template <class V>
GREEDY_INLINE void four_lane_sums(const V* vectors, Lane<V>* sums) {
  constexpr int kCount = kLanes<Lane<V>>;
  const auto fold = [](V a, V b) GREEDY_LAMBDA {
    return shuffle<Interleave<kCount, 0>>(a, b) + shuffle<Interleave<kCount, 1>>(a, b);
  };
  if constexpr (kCount < 4) {
    GREEDY_UNROLL for (int i = 0; i < 4; ++i) sums[i] = lane_sum(vectors[i]);
  } else {
    V mixed = fold(fold(vectors[0], vectors[2]), fold(vectors[1], vectors[3]));
    if constexpr (kCount > 8) mixed += shuffle<Exchange<8>>(mixed, mixed);
    if constexpr (kCount > 4) mixed += shuffle<Exchange<4>>(mixed, mixed);
    GREEDY_UNROLL for (int i = 0; i < 4; ++i) sums[i] = mixed[i];
  }
}

// Calls body(offset, extent) for each vector of a row and sums the vectors that it returns. Partial sums
// move to a double at intervals, so that the error does not grow with the length of the row.
template <class R, class Body>
GREEDY_INLINE double sum_over_vectors(Index n, Body body) {
  constexpr Index kRun = 64 * kLanes<R>;
  double total = 0;
  for (Index start = 0; start < n; start += kRun) {
    Vec<R> sum{};
    for_each_vector<R>(std::min(kRun, n - start),
                       [&](Index offset, auto extent) GREEDY_LAMBDA { sum += body(start + offset, extent); });
    total += lane_sum(sum);
  }
  return total;
}

// The least number above `value`. It steps on the bits, so a subnormal result is never flushed to zero.
template <class R>
R next_above(R value) {
  if (value == 0) return std::numeric_limits<R>::denorm_min();
  if (!(value < kInfinity<R>)) return value;
  using Bits = std::conditional_t<sizeof(R) == 4, std::int32_t, std::int64_t>;
  return same_bits<R>(same_bits<Bits>(value) + (value > 0 ? 1 : -1));
}

template <int kValue>
using Constant = std::integral_constant<int, kValue>;

// Calls body(Constant<count>) for a count in 1..kMost that is known only at run time.
template <int kMost, class Body>
GREEDY_INLINE void with_constant(Index count, Body body) {
  if (count == kMost) return body(Constant<kMost>{});
  if constexpr (kMost > 1) with_constant<kMost - 1>(count, body);
}

// Calls body(first, Constant<size>) for blocks of kBlock items, and for what is left.
template <int kBlock, class Body>
GREEDY_INLINE void for_each_block(Index count, Body body) {
  Index first = 0;
  for (; first + kBlock <= count; first += kBlock) body(first, Constant<kBlock>{});
  if constexpr (kBlock > 1) {
    with_constant<kBlock - 1>(count - first, [&](auto size) GREEDY_LAMBDA { body(first, size); });
  }
}

}  // namespace greedy::GREEDY_ISA
