// Plain OMP that reads the rows of the Gram matrix in place. It declines a signal whose atoms are coherent.
#pragma once

#include "math/gram_fit.h"
#include "solvers/omp/gram_search.h"

namespace greedy::GREEDY_ISA {

template <class F>
class GramOmp {
 public:
  using R = Real<F>;

  GREEDY_COLD GramOmp(const OmpProblem<F>& in, const OmpOutputs<F>& out, const Matrix<F>& matrix,
                      const Gram<F>& gram, WeightCache<F>& weights)
      : in_(in),
        out_(out),
        gram_(gram),
        weights_(weights),
        columns_(matrix, in.k),
        taken_(in.k),
        fit_(in.k),
        search_(in, gram) {}

  // Writes the signal's outputs and returns true, or declines it: writes nothing and returns false.
  bool solve(const ScaledSignal<F>& signal, Vector<F> adjoint_of_y) {
    double energy = signal.energy;
    fit_.reset();
    taken_.restart();
    while (taken_.count < in_.k && !taken_.met_tol) {
      const Vec<R>* weights = weights_.get(taken_.count, signal.b);
      const Pick<F> pick = search_.next(taken_, adjoint_of_y, fit_.solution(), weights);
      if (pick.score == 0) break;
      const bool is_noise = pick.score < kInfinity<R> && taken_.count > 0 && !exceeds(pick, signal.noise());
      if (is_noise && signal.is_fitted(columns_.misfit(signal, taken_.atoms, solution()), taken_.steps))
        break;
      // Near the noise, the rounding of the Gram matrix could pass for signal, or hide it.
      if (!(pick.score < kInfinity<R> && exceeds(pick, 16 * signal.noise()))) return false;
      const R gain = fit_.append(pick.overlaps, gram_.diagonal().get(pick.atom), pick.correlation);
      if (gain < 0) return false;
      energy -= gain;
      taken_.atoms[taken_.count] = pick.atom;
      taken_.steps = ++taken_.count;
      if (signal.squared_tol >= 0) {
        const bool near = signal.is_near_tol(energy, GramFit<F>::kMostGrowth);
        taken_.met_tol =
            (near ? columns_.misfit(signal, taken_.atoms, solution()) : energy) <= signal.squared_tol;
      }
      checkpoint(taken_.count * in_.n);
    }
    out_.write(signal, taken_, solution(),
               out_.reports() ? columns_.misfit(signal, taken_.atoms, solution()) : 0);
    return true;
  }

 private:
  Bundle<F> solution() const { return {fit_.solution(), 1, 0}; }

  GREEDY_INLINE bool exceeds(const Pick<F>& pick, R noise) const {
    return real_product(pick.correlation, pick.correlation) > noise * gram_.diagonal().get(pick.atom);
  }

  const OmpProblem<F>& in_;
  const OmpOutputs<F>& out_;
  const Gram<F>& gram_;
  WeightCache<F>& weights_;
  FittedColumns<F> columns_;
  Progress taken_;
  GramFit<F> fit_;
  BoundedSearch<F> search_;
};

}  // namespace greedy::GREEDY_ISA
