// omp: by the Gram matrix where that pays and is accurate, else on the residual.
#pragma once

#include "solvers/omp_gram.h"
#include "solvers/omp_residual.h"

namespace greedy::GREEDY_ISA {

template <class F>
class OmpWorker {
 public:
  // `gram` may be null.
  OmpWorker(const OmpProblem<F>& in, const Matrix<F>& matrix, const Gram<F>* gram, TileShape shape)
      : in_(in),
        products_(matrix, shape.product_threads),
        on_residual_(in, matrix, shape),
        signals_(shape.capacity) {
    if (gram == nullptr) return;
    on_gram_.emplace(in, matrix, *gram);
    measurements_.reshape(shape.capacity, in.m);
    correlations_.reshape(shape.capacity, in.n);
  }

  void solve(Tile tile) {
    in_.clear(tile);
    for (Index s = 0; on_gram_ && s < tile.count; ++s) {
      signals_[s] = ScaledSignal<F>(in_.y(tile.first + s), measurements_[s]);
      products_.adjoint(measurements_[s], correlations_[s]);
    }
    products_.finish();
    for (Index s = 0; s < tile.count; ++s) {
      const Index b = tile.first + s;
      if (on_gram_ && signals_[s].is_finite() && on_gram_->solve(b, signals_[s], correlations_[s])) continue;
      on_residual_.add(b);
      mark(Path::kResidual);
    }
    on_residual_.finish();
  }

 private:
  const OmpProblem<F>& in_;
  TileProducts<F> products_;
  std::optional<GramOmp<F>> on_gram_;
  ResidualOmp<F> on_residual_;
  std::vector<ScaledSignal<F>> signals_;
  Vectors<F> measurements_;
  Vectors<F> correlations_;
};

template <class F>
void omp(const Call& call) {
  const OmpProblem<F> in(call);
  const Index cost = in.k * (in.m * in.n / 32 + 512);
  // A step reads at most k / 2 rows from the cache, each at a third of a dense product's speed, or m in one.
  const double saving =
      static_cast<double>(in.group_size) * (in.k - 1) * in.n * (in.m - std::min(1.5 * in.k, 0.75 * in.m));
  const bool by_gram = Gram<F>::cost(in.m, in.n, in.gram) < saving;
  const Index signal_bytes = (in.n + in.k * (in.m + in.k)) * sizeof(F);
  in.for_each_group(cost, [&](Index group, Matrix<F>& matrix, int threads) {
    matrix.pack_rows(threads);
    if ((by_gram && !in.gram) || in.group_size * in.k > in.n / 2) matrix.pack_atoms(threads);
    std::optional<Gram<F>> gram;
    if (by_gram) gram.emplace(matrix, in.gram ? in.gram + group * in.n * in.n : nullptr, threads);
    for_each_tile(in, group, threads, signal_bytes, cost,
                  [&](TileShape shape) { return OmpWorker<F>(in, matrix, gram ? &*gram : nullptr, shape); });
  });
}

}  // namespace greedy::GREEDY_ISA
