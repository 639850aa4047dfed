// A list of the atoms that scored best at one step, among which some later steps choose.
//
// Such a step multiplies by the listed atoms alone, and not by all of A. With `atoms_per_pass` the pursuit
// itself takes these steps. In a forecast a copy of it does, to guess the residuals of exact OMP.
#pragma once

#include "math/ranking.h"
#include "solvers/omp/scores.h"

namespace greedy::GREEDY_ISA {

template <class R>
struct ListedChoice : Choice<R> {
  R strength;  // the magnitude of the atom's correlation, or under `positive` its signed value
};

// The caller stores each list, so that the signals of a thread can share one Shortlist.
template <class F>
class Shortlist {
 public:
  using R = Real<F>;

  GREEDY_COLD Shortlist(const OmpProblem<F>& in, const Matrix<F>& matrix, Index size)
      : size_(size),
        positive_(in.positive),
        ranker_(in.n, size),
        scores_(1, in.n),
        columns_(matrix, size),
        correlations_(1, size) {}

  // Writes to `list` the atoms of best score, given the correlations c of all. The atoms taken rank last.
  GREEDY_APART void fill(Position* list, Vector<F> c, const Vec<R>* weights, const Progress& taken) {
    const Vector<R> scores = scores_[0];
    scores.assign([&](Index p)
                      GREEDY_LAMBDA { return weights ? strength(c[p]) * weights[p] : strength(c[p]); });
    for (Index i = 0; i < taken.count; ++i) scores.set(taken.atoms[i], -kInfinity<R>);
    ranker_.rank(scores.reals(), list);
  }

  // Makes this the list that the next choices are among.
  void use(const Position* list) {
    list_ = list;
    has_columns_ = false;
  }

  // Returns the best listed atom that is not taken, given the residual.
  GREEDY_APART ListedChoice<R> best_for_residual(Vector<F> residual, const Vec<R>* weights,
                                                 const Progress& taken) {
    if (!std::exchange(has_columns_, true)) columns_.use(list_, size_);
    columns_.correlate(residual, correlations_[0]);
    checkpoint(size_ * residual.size());
    return best(weights, taken);
  }

 private:
  template <class Correlation>
  GREEDY_INLINE auto strength(Correlation c) const {
    return positive_ ? real_part(c) : magnitude(c);
  }

  // The score is 0 if no listed atom has a positive one. Ties go to the lowest atom.
  ListedChoice<R> best(const Vec<R>* weights, const Progress& taken) const {
    ListedChoice<R> best{{0, 0}, 0};
    for (Index i = 0; i < size_; ++i) {
      const Position atom = list_[i];
      const R size = strength(correlations_[0].get(i));
      const R score = weights ? size * reinterpret_cast<const R*>(weights)[atom] : size;
      const bool wins = score > best.score || (score == best.score && atom < best.atom);
      if (wins && !taken.holds(atom)) best = {{atom, score}, size};
    }
    return best;
  }

  Index size_;
  bool positive_;
  Ranker<R> ranker_;
  Vectors<R> scores_;
  Columns<F> columns_;
  Vectors<F> correlations_;  // of the listed atoms, in the order of the list
  const Position* list_ = nullptr;
  bool has_columns_ = false;
};

}  // namespace greedy::GREEDY_ISA
