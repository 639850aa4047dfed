// Least squares on atoms that arrive one at a time, from their inner products alone.
//
// It keeps M, the inverse of the atoms' Gram matrix. A new atom with inner products g and correlation c
// with the residual gives v = (M g, -1) and d = |a|^2 - g^H M g; then M += v v^H / d and x -= v c / d.
// This squares the condition number, so an atom that makes the set too coherent is refused.
#pragma once

#include "math/shared.h"
#include "math/vector.h"

namespace greedy::GREEDY_ISA {

template <class F>
class GramFit {
 public:
  using R = Real<F>;

  // The most that one atom may add to the trace of M, for atoms scaled to unit norm. Orthogonal ones add 1.
  static constexpr R kMostGrowth = sizeof(R) == 4 ? 8 : 128;

  explicit GramFit(Index capacity)
      : inverse_(capacity, capacity), work_(2, capacity), lengths_(1, capacity) {}

  void reset() { growth_ = size_ = 0; }
  // The most that one atom has added to that trace.
  R growth() const { return growth_; }
  Index size() const { return size_; }
  Vector<F> solution() const { return {work_[0].data(), size_}; }

  // Adds an atom with `length` = |a|^2, and returns by how much the squared residual fell. A negative result
  // means that the atom is refused, and that the fit must be reset.
  R append(Vector<F> g, R length, F c);

  // target += M v.
  void add_inverse(Vector<F> v, Vector<F> target) const {
    combine_rows(
        target, target.data(), size_, [&](Index i) { return inverse_[i].data(); },
        [&](Index i) { return v.get(i); });
  }

 private:
  static constexpr int kBlock = 4 / kParts<F>;

  // The body of append(). `packs` may be a compile-time constant, which removes the loops over packs.
  template <class Count>
  R extend(Count packs, Vector<F> g, R length, F c) {
    const Index n = size_++;
    const Index stride = inverse_.stride();
    Pack<F>* inverse = inverse_[0].data();
    const Vector<F> x = work_[0];
    const Vector<F> v = work_[1];
    const Vector<R> lengths = lengths_[0];
    for (Index p = 0; p < packs; ++p) inverse[n * stride + p] = Pack<F>{};
    if (n % kWidth<F> == 0) open_pack(n);

    Vec<R> explained{};
    Vec<R> spread{};
    for_each_block<kBlock>(packs, [&](Index first, auto size) GREEDY_LAMBDA {
      Pack<F> sums[kBlock];
      GREEDY_UNROLL for (int p = 0; p < size.value; ++p) sums[p] = Pack<F>{};
      const Pack<F>* column = inverse + first;
      for (Index i = 0; i < n; ++i, column += stride) {
        GREEDY_UNROLL for (int p = 0; p < size.value; ++p) sums[p] =
            add_product(sums[p], column[p], g.get(i));
      }
      GREEDY_UNROLL for (int p = 0; p < size.value; ++p) {
        const Ints<R> position = positions_from<R>((first + p) * kWidth<F>);
        const Vec<R> is_new = position == static_cast<Position>(n) ? broadcast<R>(1) : Vec<R>{};
        explained += position < static_cast<Position>(n) ? real_product(g[first + p], sums[p]) : Vec<R>{};
        v[first + p] = add_product(sums[p], from_real<F>(-1), is_new);
        lengths[first + p] += is_new * length;
        spread += real_product(v[first + p], v[first + p]) * lengths[first + p];
      }
    });
    const R pivot = length - lane_sum(explained);
    if (!(lane_sum(spread) <= kMostGrowth * pivot && pivot > kNegligible<R> && pivot < kInfinity<R>))
      return -1;
    const R scale = 1 / pivot;
    growth_ = larger(growth_, lane_sum(spread) * scale);
    for (Index p = 0; p < packs; ++p) x[p] = add_product(x[p], v[p], -c * scale);
    for_each_block<kBlock>(packs, [&](Index first, auto size) GREEDY_LAMBDA {
      Pack<F> scaled[kBlock];
      GREEDY_UNROLL for (int p = 0; p < size.value; ++p) scaled[p] = v[first + p] * scale;
      Pack<F>* column = inverse + first;
      for (Index i = 0; i <= n; ++i, column += stride) {
        const F factor = conjugate(v.get(i));
        GREEDY_UNROLL for (int p = 0; p < size.value; ++p) column[p] =
            add_product(column[p], scaled[p], factor);
      }
    });
    return real_product(c, c) * scale;
  }

  // Zeroes the pack that entry n starts, in every vector.
  void open_pack(Index n) const {
    const Index p = n / kWidth<F>;
    for (Index i = 0; i < n; ++i) inverse_[i][p] = Pack<F>{};
    work_[0][p] = Pack<F>{};
    lengths_[0][p] = Vec<R>{};
  }

  Vectors<F> inverse_;
  Vectors<F> work_;
  Vectors<R> lengths_;
  Index size_ = 0;
  R growth_ = 0;
};

template <class F>
Real<F> GramFit<F>::append(Vector<F> g, R length, F c) {
  return size_ < kWidth<F> ? extend(Constant<1>{}, g, length, c)
                           : extend(packs_for<F>(size_ + 1), g, length, c);
}

GREEDY_SHARED_CLASS(GramFit)

}  // namespace greedy::GREEDY_ISA
