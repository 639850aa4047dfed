// OMP on the Gram matrix: one signal at a time, inside the cache. It declines a signal that it cannot
// solve accurately.
#pragma once

#include "math/gram_fit.h"
#include "solvers/omp_search.h"

namespace greedy::GREEDY_ISA {

template <class F>
class GramOmp {
 public:
  using R = Real<F>;

  GramOmp(const OmpProblem<F>& in, const Matrix<F>& matrix, const Gram<F>& gram)
      : in_(in),
        matrix_(matrix),
        gram_(gram),
        search_(gram, in.n, in.k),
        taken_(in.k),
        fit_(in.k),
        weights_(in.n),
        work_(2, in.m) {}

  // Returns false, having written nothing, if it declines.
  bool solve(Index b, const ScaledSignal<F>& signal, Vector<F> adjoint_of_y) {
    const bool bounded = in_.k >= kLeastBoundedSteps && adjoint_of_y.packs() >= kLeastBoundedPacks;
    const R noise = kNoise<R> * kNoise<R> * signal.energy;
    double energy = signal.energy;
    fit_.reset();
    if (bounded) mark(Path::kBoundedSearch);
    for (taken_.count = 0; taken_.count < in_.k; ++taken_.count) {
      if (in_.has_tol() && meets_tol(signal, energy)) break;
      const Vec<R>* weights = weights_.get(in_.weights.at(taken_.count, b));
      const Vector<F> x = fit_.solution();
      Pick<F> pick = bounded ? search_.next(taken_, adjoint_of_y, x, weights)
                             : search_.FullSearch<F>::next(taken_, adjoint_of_y, x, weights);
      if (!is_clear(pick, noise)) {
        if (taken_.holds(pick.atom)) pick = search_.next_untaken(taken_, adjoint_of_y, x, weights);
        if (pick.score == 0 || (pick.score < kInfinity<R> && !exceeds(pick, noise))) break;
        if (!is_clear(pick, noise)) return false;
      }
      const R gain = fit_.append(pick.overlaps, gram_.diagonal(pick.atom), pick.correlation);
      if (gain < 0) return false;
      energy -= gain;
      taken_.atoms[taken_.count] = pick.atom;
      taken_.rows[taken_.count] = gram_.row(pick.atom);
      if (bounded) checkpoint(taken_.count * in_.n);
    }
    in_.write(b, signal, taken_.count, taken_.atoms, [x = fit_.solution()](Index i) { return x.get(i); });
    return true;
  }

 private:
  // Measured: below these, the bounds cost more than the rows that they spare.
  static constexpr Index kLeastBoundedSteps = 20;
  static constexpr Index kLeastBoundedPacks = 24;

  GREEDY_INLINE bool exceeds(const Pick<F>& pick, R noise) const {
    return real_product(pick.correlation, pick.correlation) > noise * gram_.diagonal(pick.atom);
  }

  // Just above the noise, the rounding of the Gram matrix could pass for signal.
  GREEDY_INLINE bool is_clear(const Pick<F>& pick, R noise) const {
    return pick.score > 0 && pick.score < kInfinity<R> && exceeds(pick, 16 * noise);
  }

  // `energy` comes from subtractions, which cancel. Where it is too near the target, the residual is formed.
  bool meets_tol(const ScaledSignal<F>& signal, double energy) {
    const double target = in_.target(signal);
    const double margin = 4 * GramFit<F>::kMostGrowth * kNoise<R> * signal.energy;
    if (std::abs(energy - target) > margin) return energy < target;
    const Vector<F> residual = work_[0];
    residual.copy(signal.y);
    for (Index i = 0; i < taken_.count; ++i) {
      matrix_.read_atom(taken_.atoms[i], work_[1]);
      residual.add(work_[1], -fit_.solution().get(i));
    }
    return squared_norm(residual) <= target;
  }

  const OmpProblem<F>& in_;
  const Matrix<F>& matrix_;
  const Gram<F>& gram_;
  BoundedSearch<F> search_;
  TakenAtoms<F> taken_;
  GramFit<F> fit_;
  WeightCache<R> weights_;
  Vectors<F> work_;
};

}  // namespace greedy::GREEDY_ISA
