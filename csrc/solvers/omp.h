// The kernel of omp and somp. omp/plan.h says which of its solvers takes a signal.
#pragma once

#include "solvers/omp/by_cholesky.h"
#include "solvers/omp/on_gram.h"
#include "solvers/omp/on_residual.h"

namespace greedy::GREEDY_ISA {

// One thread's solvers. It passes each signal of a tile from one to the next, until one does not decline.
template <class F>
class OmpWorker {
 public:
  using R = Real<F>;

  // `gram` is null, or a Gram matrix with finite entries. `rounded` is null unless the call screens.
  GREEDY_COLD OmpWorker(const OmpProblem<F>& in, const OmpPlan<F>& plan, const OmpOutputs<F>& out,
                        const Matrix<F>& matrix, const Gram<F>* gram, RoundedMatrix* rounded, TileShape shape)
      : in_(in),
        plan_(plan),
        out_(out),
        matrix_(matrix),
        gram_(gram),
        rounded_(rounded),
        shape_(shape),
        weights_(in),
        products_(matrix, shape.product_threads),
        signals_(shape.capacity),
        correlations_(gram ? shape.capacity * in.targets : 0, in.n) {
    if (gram == nullptr) return;
    if (plan.tries_gram_omp) on_gram_.emplace(in, out, matrix, *gram, weights_);
    matrix_is_finite_ = true;
  }

  void solve(Tile tile) {
    out_.clear(tile);
    for (Index b = tile.first; b < tile.first + tile.count; ++b) {
      ScaledSignal<F>& signal = signals_[waiting_];
      signal.read(in_, b);
      const bool needs_atoms = signal.energy > signal.squared_tol;
      if (!(signal.energy < kInfinity<R> && weights_.are_finite(b) && (needs_atoms || matrix_is_finite()))) {
        out_.write_invalid(b);
      } else if (!needs_atoms) {
        out_.write(signal, Progress(), Bundle<F>{}, signal.energy);
      } else if (++waiting_ == shape_.capacity) {
        solve_waiting();
      }
    }
    solve_waiting();
    // The declined signals of the whole tile are solved together, so that they share their products.
    for (const Index b : declined_) {
      signals_[waiting_].read(in_, b);
      if (++waiting_ == shape_.capacity) solve_on_residual();
    }
    solve_on_residual();
    declined_.clear();
  }

 private:
  // Only a signal that takes no step needs this check of A. The others see a bad entry in their scores.
  GREEDY_APART bool matrix_is_finite() {
    if (!matrix_is_finite_) matrix_is_finite_ = matrix_.largest_squared_norm() < kInfinity<R>;
    return *matrix_is_finite_;
  }

  Bundle<F> correlations(Index s) const { return correlations_.bundle(s * in_.targets, in_.targets); }

  GREEDY_APART void solve_waiting() {
    if (gram_ == nullptr) return solve_on_residual();
    for (Index s = 0; s < waiting_; ++s) {
      for (Index l = 0; l < in_.targets; ++l) products_.add(signals_[s].y[l], correlations(s)[l]);
    }
    products_.finish();
    for (Index s = 0; s < waiting_; ++s) {
      if (on_gram_ && on_gram_->solve(signals_[s], correlations(s).first)) continue;
      if (!by_cholesky_) by_cholesky_.emplace(in_, out_, matrix_, *gram_, weights_);
      if (!by_cholesky_->solve(signals_[s], correlations(s))) declined_.push_back(signals_[s].b);
    }
    waiting_ = 0;
  }

  GREEDY_APART void solve_on_residual() {
    if (waiting_ == 0) return;
    if (!on_residual_) on_residual_.emplace(in_, plan_, out_, matrix_, rounded_, weights_, shape_);
    on_residual_->solve(signals_.data(), std::exchange(waiting_, 0));
  }

  const OmpProblem<F>& in_;
  const OmpPlan<F>& plan_;
  const OmpOutputs<F>& out_;
  const Matrix<F>& matrix_;
  const Gram<F>* gram_;
  RoundedMatrix* rounded_;
  TileShape shape_;
  WeightCache<F> weights_;
  Adjoints<F> products_;
  std::vector<ScaledSignal<F>> signals_;
  Index waiting_ = 0;  // how many of `signals_` have been read and not yet solved
  std::vector<Index> declined_;
  AtomVectors<F> correlations_;
  std::optional<GramOmp<F>> on_gram_;
  std::optional<CholeskyOmp<F>> by_cholesky_;
  std::optional<ResidualOmp<F>> on_residual_;
  std::optional<bool> matrix_is_finite_;
};

// Makes `matrix` a copy of itself, in `storage`, with zeros for the rows that are not observed.
template <class F>
GREEDY_APART void keep_rows(const std::uint8_t* observed, Matrix<F>& matrix, Buffer<F>& storage) {
  const Index m = matrix.rows();
  const Index n = matrix.columns();
  storage.reserve(m * n);
  for (Index i = 0; i < m; ++i) {
    for (Index j = 0; j < n; ++j) storage[i * n + j] = matrix.entry(i, j) * Real<F>(observed[i] != 0);
  }
  matrix = Matrix<F>(storage, m, n, Order::kByRow);
}

template <class F>
void omp(const Call& call) {
  const OmpProblem<F> in(call);
  const OmpOutputs<F> out(in);
  const OmpPlan<F> plan(in);
  const Index cost = (in.k + in.targets - 1) * (in.m * in.n / 32 + 512);
  const Index signal_bytes = (in.targets * (2 * in.m + in.n) + in.k * (in.m + in.k)) * sizeof(F);
  in.for_each_group(cost, [&](Index group, Matrix<F>& matrix, int threads) {
    Buffer<F> observed_rows;
    if (plan.uses_gram && in.observed) keep_rows(in.observed, matrix, observed_rows);
    const std::optional<Gram<F>> gram = plan.prepare(matrix, group, threads);
    const Gram<F>* usable = gram && gram->diagonal().is_finite() ? &*gram : nullptr;
    const auto rounded = plan.round(matrix, threads);
    const auto make_worker = [&](TileShape shape) {
      return OmpWorker<F>(in, plan, out, matrix, usable, rounded.get(), shape);
    };
    for_each_tile(in, group, threads, signal_bytes, cost, make_worker, in.tol || in.by_residual ? 16 : 1);
  });
}

}  // namespace greedy::GREEDY_ISA
