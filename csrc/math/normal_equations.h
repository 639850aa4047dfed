// Least squares on a list of atoms C by the normal equations: (C^H C + P) x = C^H y, for a diagonal P >= 0.
//
// They take a quarter of the work of QR, but square the condition number, so coherent atoms are refused.
// A short list goes to `GramFit`, and a long one is factorised as R R^H, with R upper triangular. Unless the
// list is short and nearly orthogonal, a solution is corrected once from its residual, which gives it the
// accuracy of QR.
#pragma once

#include "math/gram_fit.h"
#include "math/overlaps.h"

namespace greedy::GREEDY_ISA {

template <class F>
class NormalEquations {
 public:
  using R = Real<F>;

  static constexpr Index kLongestShortList = 64;

  // `gram` may be null. The `threads` share the work of a long list.
  NormalEquations(const Matrix<F>& matrix, const Gram<F>* gram, int threads)
      : overlaps_(matrix, gram, threads),
        threads_(threads),
        short_(kLongestShortList),
        image_(1, matrix.rows()) {}

  // Takes atoms in increasing order, and the diagonal of P or null. Returns false if they are refused.
  bool factorise(const Position* atoms, Index size, const R* penalties = nullptr);

  Index size() const { return overlaps_.size(); }
  Vector<F> atom(Position j) const { return overlaps_.atom(j); }

  // Returns the fit of y, which lasts until the next solve. `adjoint_of_y` is A^H y, or null. A short list's
  // fit is corrected too if it leaves less than the share `least_left` of the energy.
  Vector<F> fit(Vector<F> y, const Vector<F>* adjoint_of_y = nullptr, R least_left = 0) const;

  // Returns (C^H C + P)^-1 v, which lasts until the next solve.
  Vector<F> solve(const F* v) const;

  // target = y - C x for the last solution x, where a null y is 0.
  void subtract(const Pack<F>* y, Vector<F> target) const;

  // Corrects x and its `residual` y - C x, towards the solution for the right side C^H y + v. v may be null.
  // The correction becomes the last solution.
  void refine(F* x, const F* v, Vector<F> residual) const;

 private:
  // The most that the inverse may stretch a vector, for atoms of unit norm. Orthogonal ones give 1.
  static constexpr R kMostStretch = sizeof(R) == 4 ? 256 : 1 << 20;
  static constexpr R kHarmlessGrowth = 4;  // as `GramFit` measures it
  // How many columns of R share one product with the later ones.
  static constexpr Index kBlock = 24;

  bool is_short() const { return size() <= kLongestShortList; }
  bool needs_correction() const { return !is_short() || short_.growth() > kHarmlessGrowth; }
  Vector<F> right_side() const { return work_[0]; }
  Vector<F> solution() const { return work_[1]; }
  R penalty(Index n) const { return penalties_ ? penalties_[n] : 0; }
  R diagonal(Index n) const { return real_part(overlaps_.column(n).get(n)) + penalty(n); }
  auto entries() const {
    return [this](Index n) { return overlaps_.entry(n).data(); };
  }

  void multiply_later_columns(Index first, Index last) const;
  bool finish_column(Index n, Index last) const;
  R estimate_stretch() const;
  void add_inverse(Vector<F> v, Vector<F> target) const;
  void correlate(Vector<F> y) const;
  void correct(const Pack<F>* y, const F* v) const;

  Overlaps<F> overlaps_;
  int threads_;
  const R* penalties_ = nullptr;
  GramFit<F> short_;
  Vectors<F> factor_;  // the columns of R, with zeros from the diagonal to the end of its pack
  Buffer<R> inverse_diagonal_;
  Vectors<F> weights_;
  Vectors<F> work_;
  Vectors<F> image_;
};

template <class F>
bool NormalEquations<F>::factorise(const Position* atoms, Index size, const R* penalties) {
  overlaps_.take(atoms, size);
  penalties_ = penalties;
  work_.reshape(3, size);
  if (is_short()) {
    short_.reset();
    for (Index n = 0; n < size; ++n) {
      if (short_.append(overlaps_.column(n), diagonal(n), F{}) < 0) return false;
    }
    return true;
  }
  factor_.reshape(size, size);
  inverse_diagonal_.reserve(size);
  weights_.reshape(kBlock, size);
  for (Index last = size; last > 0; last -= kBlock) {
    const Index first = std::max<Index>(last - kBlock, 0);
    multiply_later_columns(first, last);
    for (Index n = last - 1; n >= first; --n) {
      if (!finish_column(n, last)) return false;
    }
  }
  mark(Path::kCholesky);
  return estimate_stretch() <= kMostStretch;
}

// Starts each column n in first..last as the sum of r_j conj(r_j[n]), over the finished columns j >= last.
template <class F>
void NormalEquations<F>::multiply_later_columns(Index first, Index last) const {
  const Panels<F> later{factor_[last].data(), size() - last, packs_for<F>(last), factor_.stride(),
                        kPanelPacks<F>};
  Product<F, F> products[kBlock];
  for (Index n = first; n < last; ++n) {
    products[n - first] = {weights_[n - first], factor_[n]};
    if (later.depth == 0) factor_[n].clear();
  }
  for (Index j = last; j < size(); ++j) {
    for (Index n = first; n < last; ++n) weights_[n - first].set(j - last, conjugate(factor_[j].get(n)));
  }
  multiply(later, products, last - first, threads_);
}

// Finishes column n, given the others of its block up to `last`. Returns false if its atom is refused.
template <class F>
bool NormalEquations<F>::finish_column(Index n, Index last) const {
  const Vector<F> column(factor_[n].data(), n + 1);
  const Vector<F> overlaps = overlaps_.column(n);
  combine_rows(
      column, column.data(), last - n - 1, [&](Index i) { return factor_[n + 1 + i].data(); },
      [&](Index i) { return conjugate(factor_[n + 1 + i].get(n)); });
  const R pivot = diagonal(n) - real_part(column.get(n));
  if (!(kMostStretch * pivot >= diagonal(n) && pivot > kNegligible<R> && pivot < kInfinity<R>)) return false;
  const R inverse = inverse_diagonal_[n] = 1 / square_root(pivot);
  column.assign([=](Index p) GREEDY_LAMBDA { return (overlaps[p] - column[p]) * inverse; });
  for (Index i = n; i < column.packs() * kWidth<F>; ++i) column.set(i, F{});
  return true;
}

// Two steps of the power method on the inverse, from a start that follows no pattern.
template <class F>
Real<F> NormalEquations<F>::estimate_stretch() const {
  const Vector<F> probe = solution();
  const Vector<F> scaled = right_side();
  const auto scale_by_lengths = [&](Vector<F> target) {
    for (Index n = 0; n < size(); ++n) target.set(n, probe.get(n) * square_root(diagonal(n)));
  };
  probe.clear();
  scaled.clear();
  std::uint32_t state = 1;
  for (Index n = 0; n < size(); ++n) {
    state = state * 1664525u + 1013904223u;
    probe.set(n, from_real<F>(R(state >> 8) / (1 << 23) - 1));
  }
  R energy = 0;
  for (int step = 0; step < 2; ++step) {
    energy = squared_norm(probe);
    scale_by_lengths(scaled);
    probe.clear();
    add_inverse(scaled, probe);
    scale_by_lengths(probe);
  }
  return square_root(squared_norm(probe) / energy);
}

// target += (C^H C + P)^-1 v.
template <class F>
void NormalEquations<F>::add_inverse(Vector<F> v, Vector<F> target) const {
  if (is_short()) return short_.add_inverse(v, target);
  const Vector<F> x = work_[2];
  x.copy(v);
  for (Index n = size() - 1; n >= 0; --n) {
    const F value = x.get(n) * inverse_diagonal_[n];
    x.set(n, value);
    Vector<F>(x.data(), n).add(factor_[n], -value);
  }
  for (Index n = 0; n < size(); ++n) {
    x.set(n, (x.get(n) - dot(Vector<F>(factor_[n].data(), n), x)) * inverse_diagonal_[n]);
  }
  target.add(x, R(1));
}

// Makes C^H y the right side.
template <class F>
void NormalEquations<F>::correlate(Vector<F> y) const {
  const Vector<F> side = right_side();
  side.clear();
  dot_rows(size(), entries(), y, [=](Index n, F value) GREEDY_LAMBDA { side.set(n, value); });
}

template <class F>
Vector<F> NormalEquations<F>::fit(Vector<F> y, const Vector<F>* adjoint_of_y, R least_left) const {
  mark(Path::kNormalEquations);
  const Vector<F> side = right_side();
  adjoint_of_y ? side.clear() : correlate(y);
  for (Index n = 0; adjoint_of_y && n < size(); ++n) side.set(n, adjoint_of_y->get(overlaps_.atoms()[n]));
  solution().clear();
  add_inverse(side, solution());
  const bool nearly_exact = least_left > 0 && real_dot(side, solution()) > (1 - least_left) * squared_norm(y);
  if (needs_correction() || nearly_exact) correct(y.data(), nullptr);
  return solution();
}

template <class F>
Vector<F> NormalEquations<F>::solve(const F* v) const {
  right_side().read(v);
  solution().clear();
  add_inverse(right_side(), solution());
  if (needs_correction()) correct(nullptr, v);
  return solution();
}

template <class F>
void NormalEquations<F>::subtract(const Pack<F>* y, Vector<F> target) const {
  combine_rows(target, y, size(), entries(), [x = solution()](Index n) { return -x.get(n); });
}

// One step of iterative refinement, for the right side C^H y + v. Either may be null.
template <class F>
void NormalEquations<F>::correct(const Pack<F>* y, const F* v) const {
  const Vector<F> side = right_side();
  subtract(y, image_[0]);
  correlate(image_[0]);
  for (Index n = 0; n < size(); ++n) {
    side.set(n, side.get(n) + (v ? v[n] : F{}) - solution().get(n) * penalty(n));
  }
  add_inverse(side, solution());
}

template <class F>
void NormalEquations<F>::refine(F* x, const F* v, Vector<F> residual) const {
  const Vector<F> side = right_side();
  correlate(residual);
  for (Index n = 0; n < size(); ++n) side.set(n, side.get(n) + (v ? v[n] : F{}) - x[n] * penalty(n));
  solution().clear();
  add_inverse(side, solution());
  subtract(residual.data(), residual);
  for (Index n = 0; n < size(); ++n) x[n] = x[n] + solution().get(n);
}

GREEDY_SHARED_CLASS(NormalEquations)

}  // namespace greedy::GREEDY_ISA
