// One notation for real and complex numbers, and for SIMD packs of either.
#pragma once

#include "math/simd.h"

namespace greedy::GREEDY_ISA {

// A complex number in torch's layout if T is a scalar. If T is a vector, many numbers, real parts first.
template <class T>
struct Complex {
  T re;
  T im;
};

// The types that go with a field F. A pack holds as many numbers of F as a SIMD vector has lanes.
template <class F>
struct Field {
  using Real = F;
  using Pack = Vec<F>;
};
template <class R>
struct Field<Complex<R>> {
  using Real = R;
  using Pack = Complex<Vec<R>>;
};
template <class F>
using Real = typename Field<F>::Real;
template <class F>
using Pack = typename Field<F>::Pack;

template <class T>
constexpr bool kIsComplex = false;
template <class T>
constexpr bool kIsComplex<Complex<T>> = true;
template <class F>
constexpr int kParts = kIsComplex<F> ? 2 : 1;
template <class F>
constexpr int kWidth = kLanes<Real<F>>;

// What is left of a vector counts as rounding error once it is within this share of the whole.
template <class R>
constexpr R kNoise = 16 * kEpsilon<R>;

// A fit by this many atoms is exact once its residual is within this share of the signal. It is
// `fitted_level` of greedy_ops/backends/plain/linalg.py.
template <class R>
GREEDY_INLINE R fitted_level(Index atoms) {
  return (sizeof(R) == 4 ? R(2.5) : R(16)) * kEpsilon<R> + square_root(R(atoms)) * (kEpsilon<R> / 2);
}

// Below this, a number's rounding error is subnormal.
template <class R>
constexpr R kNegligible = std::numeric_limits<R>::min() / kEpsilon<R>;

template <class T>
GREEDY_INLINE Complex<T> operator+(Complex<T> a, Complex<T> b) {
  return {a.re + b.re, a.im + b.im};
}
template <class T>
GREEDY_INLINE Complex<T> operator-(Complex<T> a, Complex<T> b) {
  return {a.re - b.re, a.im - b.im};
}
template <class T>
GREEDY_INLINE Complex<T> operator-(Complex<T> a) {
  return {-a.re, -a.im};
}
// Multiplies a complex number or pack by a real scalar or vector.
template <class T, class S, class = std::enable_if_t<!kIsComplex<S>>>
GREEDY_INLINE auto operator*(Complex<T> a, S scale) {
  return Complex<decltype(a.re * scale)>{a.re * scale, a.im * scale};
}

// sum + a b, as fused multiply-adds. Either factor may be real, and either a scalar.
template <class Sum, class A, class B>
GREEDY_INLINE Sum add_product(Sum sum, A a, B b) {
  if constexpr (kIsComplex<A> && kIsComplex<B>) {
    return {sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
  } else if constexpr (kIsComplex<A>) {
    return {sum.re + a.re * b, sum.im + a.im * b};
  } else if constexpr (kIsComplex<B>) {
    return {sum.re + a * b.re, sum.im + a * b.im};
  } else {
    return sum + a * b;
  }
}

template <class T>
GREEDY_INLINE T conjugate(T a) {
  if constexpr (kIsComplex<T>) a.im = -a.im;
  return a;
}

template <class T>
GREEDY_INLINE auto real_part(T a) {
  if constexpr (kIsComplex<T>) {
    return a.re;
  } else {
    return a;
  }
}

// Re(conj(a) b).
template <class A, class B>
GREEDY_INLINE auto real_product(A a, B b) {
  if constexpr (kIsComplex<A>) {
    return a.re * b.re + a.im * b.im;
  } else {
    return a * b;
  }
}

// |a|. The parts of a complex number are scaled by a power of two, so that their squares stay in range.
template <class T>
GREEDY_INLINE auto magnitude(T a) {
  if constexpr (!kIsComplex<T>) {
    return absolute(a);
  } else if constexpr (std::is_arithmetic_v<decltype(a.re)>) {
    return magnitude(Pack<T>{broadcast(a.re), broadcast(a.im)})[0];
  } else {
    const auto unit = power_of_two_below(larger(absolute(a.re), absolute(a.im)));
    const T scaled = a * invert_power_of_two(unit);
    return square_root(real_product(scaled, scaled)) * unit;
  }
}

template <class F>
GREEDY_INLINE F from_real(Real<F> value) {
  if constexpr (kIsComplex<F>) {
    return {value, 0};
  } else {
    return value;
  }
}

template <class F>
GREEDY_INLINE F not_a_number() {
  return from_real<F>(1) * kNaN<Real<F>>;
}

template <class V>
GREEDY_INLINE Complex<Lane<V>> lane_sum(Complex<V> pack) {
  return {lane_sum(pack.re), lane_sum(pack.im)};
}

template <int kPart>
struct Deinterleave {
  static constexpr int source(int lane) { return 2 * lane + kPart; }
};

// The extent of the first or second vector of reals that a partial pack of complex numbers spans.
template <class R>
GREEDY_INLINE Partial half_of(Partial part, int half) {
  return {std::clamp(2 * part.count - half * kLanes<R>, 0, kLanes<R>)};
}
template <class R>
GREEDY_INLINE Whole half_of(Whole, int) {
  return {};
}

template <class R, class Extent>
GREEDY_INLINE Complex<Vec<R>> load(const Complex<R>* source, Extent extent) {
  const R* reals = reinterpret_cast<const R*>(source);
  const Vec<R> low = load(reals, half_of<R>(extent, 0));
  const Vec<R> high = load(reals + kLanes<R>, half_of<R>(extent, 1));
  return {shuffle<Deinterleave<0>>(low, high), shuffle<Deinterleave<1>>(low, high)};
}

template <class R, class Extent>
GREEDY_INLINE void store(Complex<R>* target, Complex<Vec<R>> pack, Extent extent) {
  R* reals = reinterpret_cast<R*>(target);
  store(reals, shuffle<Interleave<kLanes<R>, 0>>(pack.re, pack.im), half_of<R>(extent, 0));
  store(reals + kLanes<R>, shuffle<Interleave<kLanes<R>, 1>>(pack.re, pack.im), half_of<R>(extent, 1));
}

template <class F>
void transpose_packs(Pack<F>* square) {
  Vec<Real<F>>* vectors = reinterpret_cast<Vec<Real<F>>*>(square);
  for (int part = 0; part < kParts<F>; ++part) {
    Vec<Real<F>> rows[kWidth<F>];
    GREEDY_UNROLL for (int i = 0; i < kWidth<F>; ++i) rows[i] = vectors[i * kParts<F> + part];
    transpose(rows);
    GREEDY_UNROLL for (int i = 0; i < kWidth<F>; ++i) vectors[i * kParts<F> + part] = rows[i];
  }
}

}  // namespace greedy::GREEDY_ISA
