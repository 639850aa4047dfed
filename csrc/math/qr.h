// Least squares on columns that arrive one at a time, by Gram-Schmidt with reorthogonalisation.
#pragma once

#include "math/shared.h"
#include "math/vector.h"

namespace greedy::GREEDY_ISA {

// An upper triangle with a real diagonal, stored by columns.
template <class F>
class Triangle {
 public:
  void reserve(Index size) {
    entries_.reserve(size * (size + 1) / 2);
    inverse_diagonal_.reserve(size);
  }
  // Returns the j entries of column j that lie above the diagonal.
  F* column(Index j) const { return entries_.data() + j * (j - 1) / 2; }
  Real<F>& inverse_diagonal(Index j) const { return inverse_diagonal_[j]; }

  void copy(Index size, const Triangle& other) {
    std::copy(other.column(0), other.column(size), column(0));
    std::copy_n(other.inverse_diagonal_.data(), size, inverse_diagonal_.data());
  }

  // v = R^-1 v, for the leading block of this size.
  void solve(Index size, F* v) const {
    for (Index j = size - 1; j >= 0; --j) {
      const F value = v[j] = v[j] * inverse_diagonal(j);
      const F* above = column(j);
      for (Index i = j - 1; i >= 0; --i) v[i] = add_product(v[i], above[i], -value);
    }
  }

  // v = R^-H v.
  void solve_adjoint(Index size, F* v) const {
    for (Index j = 0; j < size; ++j) {
      const F* above = column(j);
      F sum{};
      for (Index i = 0; i < j; ++i) sum = add_product(sum, conjugate(above[i]), v[i]);
      v[j] = (v[j] - sum) * inverse_diagonal(j);
    }
  }

 private:
  Buffer<F> entries_;
  Buffer<Real<F>> inverse_diagonal_;
};

// Tests whether a column adds more than rounding error to the span of `count` earlier ones, and if so writes
// probe[count]. `rest` is the length of its part outside the span. docs/maths.md derives the test.
template <class F>
bool extend_probe(F* probe, Index count, const F* overlaps, Real<F> length, Real<F> rest) {
  using R = Real<F>;
  F inherited{};
  for (Index i = 0; i < count; ++i) inherited = add_product(inherited, conjugate(overlaps[i]), probe[i]);
  const R size = magnitude(inherited);
  const R doubt = kNoise<R> * length + size;
  if (!(rest > doubt)) return false;
  probe[count] = (size > kNegligible<R> ? inherited * (-1 / size) : from_real<F>(1)) * (doubt / rest);
  return true;
}

// A column that is zero or depends on the earlier ones is dropped. Coefficients belong to the kept columns.
template <class F>
class IncrementalQR {
 public:
  using R = Real<F>;

  // Empties the factorisation. The caller then fills each residual() with its target.
  void reset(Index length, Index columns, Index targets = 1);

  void copy(const IncrementalQR& other);

  Index rank() const { return rank_; }
  bool columns_are_finite() const { return finite_; }
  Vector<F> residual(Index target = 0) const { return vectors_[capacity_ + 1 + target]; }
  Vector<F> newest_direction() const { return vectors_[rank_ - 1]; }
  F newest_projection(Index target) const { return projections(target)[rank_ - 1]; }
  // Where the caller puts the column that it appends next.
  Vector<F> next_column() const { return vectors_[rank_]; }

  // Adds the column that is in next_column(), and returns whether it was kept. A ridge bounds the condition
  // of `damped` columns, so each is tested on its own.
  bool append(bool damped = false);

  // Takes out kept column j of a real fit of one target, by Givens rotations. The later columns move up.
  void remove(Index j);

  // Removes what rounding has left of the residual within the span. It matters where the residual's entries
  // are far smaller than the target's.
  void refine_residual(Index target = 0) { remove_span(rank_, residual(target), overlaps_); }

  // Writes to z the solution on the first `size` kept columns.
  void solve(Index size, F* z, Index target = 0) const {
    std::copy_n(projections(target), size, z);
    triangle_.solve(size, z);
  }

  // target += Q R^-H v, for the first `size` kept columns B: the shortest t with B^H t = v. v becomes R^-H v.
  void add_least_norm(Index size, F* v, Vector<F> target) const;

  // Takes the gradients v of the solution z and t of the residual r, on the first `size` kept columns.
  // Leaves in t the gradient of the target; that of column i is then r conj(v_i) - t conj(z_i).
  void pull_back(Index size, F* v, Vector<F> t);

 private:
  F* projections(Index target) const { return projections_.data() + target * capacity_; }
  auto basis() const {
    return [first = vectors_[0].data(), stride = vectors_.stride()](Index i) { return first + i * stride; };
  }
  void dot_basis(Index size, Vector<F> v, F* dots) const;
  void add_basis(Index size, const F* weights, R sign, Vector<F> v) const;
  // Removes from v its part in the span of the first `size` columns, and returns its new squared norm.
  R remove_span(Index size, Vector<F> v, F* overlaps) const;

  Vectors<F> vectors_;  // the basis Q, a spare column, and the residuals
  Triangle<F> triangle_;
  Buffer<F> projections_;
  Buffer<F> overlaps_;
  Buffer<F> probe_;
  Index capacity_ = 0;
  Index targets_ = 1;
  Index rank_ = 0;
  bool finite_ = true;
};

template <class F>
void IncrementalQR<F>::reset(Index length, Index columns, Index targets) {
  capacity_ = std::min(length, columns);
  targets_ = targets;
  vectors_.reshape(capacity_ + 1 + targets, length);
  triangle_.reserve(capacity_ + 1);
  projections_.reserve(capacity_ * targets);
  overlaps_.reserve(capacity_);
  probe_.reserve(capacity_);
  rank_ = 0;
  finite_ = true;
}

template <class F>
void IncrementalQR<F>::copy(const IncrementalQR& other) {
  reset(other.residual().size(), other.capacity_, other.targets_);
  rank_ = other.rank_;
  finite_ = other.finite_;
  triangle_.copy(rank_, other.triangle_);
  std::copy_n(other.probe_.data(), rank_, probe_.data());
  for (Index i = 0; i < rank_; ++i) vectors_[i].copy(other.vectors_[i]);
  for (Index target = 0; target < targets_; ++target) {
    residual(target).copy(other.residual(target));
    std::copy_n(other.projections(target), rank_, projections(target));
  }
}

template <class F>
bool IncrementalQR<F>::append(bool damped) {
  const Vector<F> column = next_column();
  checkpoint((rank_ + 1) * column.size());
  const R whole = squared_norm(column);
  finite_ &= whole < kInfinity<R>;
  if (rank_ == capacity_) return false;
  F* above = triangle_.column(rank_);
  R rest = remove_span(rank_, column, above);
  // Cancellation is what spoils orthogonality, and one more pass repairs it.
  if (rest < whole / 2) {
    rest = remove_span(rank_, column, overlaps_);
    for (Index i = 0; i < rank_; ++i) above[i] = above[i] + overlaps_[i];
  }
  const R pivot = square_root(rest);
  if (!extend_probe(probe_.data(), damped ? 0 : rank_, above, square_root(whole), pivot)) return false;
  const R inverse = triangle_.inverse_diagonal(rank_) = 1 / pivot;
  column.scale(inverse);
  for (Index target = 0; target < targets_; ++target) {
    const F projection = projections(target)[rank_] = dot(column, residual(target));
    residual(target).add(column, -projection);
  }
  ++rank_;
  return true;
}

template <class F>
void IncrementalQR<F>::remove(Index j) {
  if constexpr (!kIsComplex<F>) {
    R *cosines = overlaps_, *sines = probe_;  // of rotation i, which mixes the directions i and i + 1
    const auto rotate = [=](Index i, auto& upper, auto& lower) GREEDY_LAMBDA {
      const auto before = upper;
      upper = before * cosines[i] + lower * sines[i];
      lower = lower * cosines[i] - before * sines[i];
    };
    --rank_;
    for (Index i = j; i < rank_; ++i) {
      R* column = triangle_.column(i + 1);
      for (Index row = j; row < i; ++row) rotate(row, column[row], column[row + 1]);
      const R below = 1 / triangle_.inverse_diagonal(i + 1);
      const R inverse = triangle_.inverse_diagonal(i) = 1 / std::hypot(column[i], below);
      cosines[i] = column[i] * inverse;
      sines[i] = below * inverse;
      std::copy_n(column, i, triangle_.column(i));
      for (Index p = 0; p < residual().packs(); ++p) rotate(i, vectors_[i][p], vectors_[i + 1][p]);
      rotate(i, projections(0)[i], projections(0)[i + 1]);
    }
    residual().add(vectors_[rank_], projections(0)[rank_]);
    for (Index i = j; i < rank_; ++i) {
      const R* above = triangle_.column(i);
      const R pivot = 1 / triangle_.inverse_diagonal(i);
      R energy = pivot * pivot;
      for (Index row = 0; row < i; ++row) energy += above[row] * above[row];
      if (!extend_probe(probe_.data(), i, above, square_root(energy), pivot)) probe_[i] = 1;
    }
  }
}

template <class F>
void IncrementalQR<F>::add_least_norm(Index size, F* v, Vector<F> target) const {
  triangle_.solve_adjoint(size, v);
  add_basis(size, v, 1, target);
}

template <class F>
void IncrementalQR<F>::pull_back(Index size, F* v, Vector<F> t) {
  triangle_.solve_adjoint(size, v);
  dot_basis(size, t, overlaps_);
  for (Index i = 0; i < size; ++i) v[i] = v[i] - overlaps_[i];
  add_basis(size, v, 1, t);
  triangle_.solve(size, v);
}

template <class F>
void IncrementalQR<F>::dot_basis(Index size, Vector<F> v, F* dots) const {
  dot_rows(size, basis(), v, [=](Index i, F value) { dots[i] = value; });
}

template <class F>
void IncrementalQR<F>::add_basis(Index size, const F* weights, R sign, Vector<F> v) const {
  combine_rows(v, v.data(), size, basis(), [=](Index i) { return weights[i] * sign; });
}

template <class F>
Real<F> IncrementalQR<F>::remove_span(Index size, Vector<F> v, F* overlaps) const {
  dot_basis(size, v, overlaps);
  add_basis(size, overlaps, -1, v);
  return squared_norm(v);
}

GREEDY_SHARED_CLASS(IncrementalQR)

}  // namespace greedy::GREEDY_ISA
