// OMP and all its variants by Cholesky's method, with one refinement against A if the atoms are coherent.
// It declines a signal that it cannot solve accurately.
#pragma once

#include "solvers/omp/cholesky.h"
#include "solvers/omp/nonnegative.h"

namespace greedy::GREEDY_ISA {

template <class F>
class CholeskyOmp {
 public:
  using R = Real<F>;

  GREEDY_COLD CholeskyOmp(const OmpProblem<F>& in, const OmpOutputs<F>& out, const Matrix<F>& matrix,
                          const Gram<F>& gram, WeightCache<F>& weights)
      : in_(in),
        out_(out),
        energies_(gram.diagonal()),
        weights_(weights),
        scorer_(in),
        columns_(matrix, in.k),
        cholesky_(in, gram),
        progress_(in.k),
        vectors_(2 * in.targets + 1, in.k),
        fitted_(in.k),
        nonnegative_(in.positive ? in.k : 0) {
    mark(Path::kCholesky);
    for (Index i = 0; i <= 2 * in.targets; ++i) vectors_[i].clear();
  }

  // Writes the signal's outputs and returns true, or declines it. `c` holds A^H y, and is overwritten.
  bool solve(const ScaledSignal<F>& signal, Bundle<F> c) {
    signal_ = &signal;
    c_ = c;
    rows_ = 0;
    steepest_ = 1;
    energy_ = signal.energy;
    progress_.restart();
    cholesky_.reset();
    while (in_.goes_on(progress_)) {
      const Vec<R>* weights = weights_.get(progress_.steps, signal.b);
      catch_up(weights);
      Choice<R> choice = likely_best(weights);
      if (!is_clear(choice)) {
        choice = scorer_.best(c_, weights, cholesky_.energies(), progress_);
        if (choice.score == 0 || (choice.score < kInfinity<R> && !is_clear(choice) && is_fitted())) break;
        if (!is_clear(choice)) return false;
      }
      if (!append(choice.atom) || (in_.positive && !keep_positive())) return false;
      ++progress_.steps;
      progress_.met_tol = signal.squared_tol >= 0 && meets_tol();
    }
    return finish();
  }

 private:
  // Up to this growth of rounding errors, a solution is within a few dozen eps, and is not refined.
  static constexpr R kHarmlessGrowth = sizeof(R) == 4 ? 8 : 128;
  // Past this growth, rounding would pick other atoms than QR does.
  static constexpr R kMostGrowth = sizeof(R) == 4 ? 4096 : 1 << 20;

  // The unconstrained fit that Nonnegative works on.
  struct FreeFit {
    CholeskyOmp& omp;

    const R* coefficients() const {
      omp.substitute();
      return omp.x().first.reals();
    }
    bool refit() const { return omp.refit(); }
    R pull(Position atom) const {
      omp.catch_up();
      return omp.exceeds(atom, 1) ? omp.c_.first.get(atom) : 0;
    }
  };

  // z is Q^H y and x is the solution, for each vector of the signal.
  GREEDY_INLINE Bundle<F> z() const {
    return {Vector<F>(vectors_[0].data(), progress_.count), c_.count, vectors_.stride()};
  }
  GREEDY_INLINE Bundle<F> x() const { return {z()[c_.count], c_.count, vectors_.stride()}; }

  // The newest atom gets its row only when the correlations are needed again.
  GREEDY_INLINE void catch_up(const Vec<R>* weights = nullptr) {
    if (rows_ == progress_.count) return;
    const Index j = rows_++;
    if (j >= 32) checkpoint(j * in_.n);
    leader_ = cholesky_.add_row(j, progress_.atoms[j], z(), c_, weights);
  }

  // Finds the best atom quickly, without masking the atoms in the span: is_clear() rejects those anyway.
  // Returns a score of 0 for the variants that have no such short cut.
  GREEDY_INLINE Choice<R> likely_best(const Vec<R>* weights) const {
    if (in_.positive || c_.count > 1) return {0, 0};
    if (!in_.by_residual) return progress_.count > 0 ? leader_ : Scorer<F>::largest(c_.first, weights);
    if (progress_.count > 0)
      return Scorer<F>::largest(cholesky_.squared_scores(), weights ? weights_.squares() : nullptr);
    return weights ? Choice<R>{0, 0} : Scorer<F>::largest(c_.first, cholesky_.inverse_norms().data());
  }

  // Whether the atom's squared correlation passes a multiple of the noise.
  GREEDY_INLINE bool exceeds(Position atom, R multiple) const {
    return c_.energy_at(atom) > multiple * signal_->noise() * energies_.get(atom) &&
           scorer_.has_right_sign(c_, atom);
  }

  // Whether a choice is safely above the noise. Near it, the Gram matrix's rounding could pass for signal.
  GREEDY_INLINE bool is_clear(Choice<R> choice) const {
    return choice.score > 0 && choice.score < kInfinity<R> &&
           exceeds(choice.atom, larger<R>(16, 2 * steepest_));
  }

  GREEDY_INLINE bool append(Position atom) {
    constexpr R kLeastEnergy = kNegligible<R> * kMostGrowth;
    const Index j = progress_.count++;
    const R inverse = cholesky_.set_column(j, atom);
    const R steepness = inverse * inverse * energies_.get(atom);
    progress_.atoms[j] = atom;
    steepest_ = larger(steepest_, steepness);
    for (Index l = 0; l < c_.count; ++l) {
      const F projection = c_[l].get(atom) * inverse;
      z()[l].set(j, projection);
      energy_ -= real_product(projection, projection);
    }
    return steepness <= kMostGrowth && energies_.get(atom) > kLeastEnergy;
  }

  GREEDY_APART bool keep_positive() {
    if constexpr (!kIsComplex<F>) {
      fitted_.count = progress_.count;
      std::copy_n(progress_.atoms.data(), progress_.count, fitted_.atoms.data());
      nonnegative_.remember(x().first.reals(), progress_.count - 1);
      return nonnegative_.settle(FreeFit{*this}, progress_);
    }
    return true;
  }

  // Takes back the atoms from the first one that has changed, and appends the present ones.
  GREEDY_APART bool refit() {
    const Index count = progress_.count;
    Index same = 0;
    while (same < std::min(count, fitted_.count) && progress_.atoms[same] == fitted_.atoms[same]) ++same;
    for (Index j = same; j < fitted_.count; ++j) {
      const F projection = z().first.get(j);
      if (j < rows_) cholesky_.remove_row(j, projection, c_.first);
      energy_ += real_product(projection, projection);
    }
    rows_ = std::min(rows_, same);
    for (progress_.count = same; progress_.count < count;) {
      catch_up();
      if (!append(fitted_.atoms[progress_.count] = progress_.atoms[progress_.count])) return false;
    }
    fitted_.count = count;
    return true;
  }

  GREEDY_INLINE bool meets_tol() {
    const bool near = signal_->is_near_tol(energy_, larger(kHarmlessGrowth, steepest_));
    if (near) solve_accurately();
    return (near ? columns_.misfit(*signal_, progress_.atoms, x()) : energy_) <= signal_->squared_tol;
  }

  // Fills x by back-substitution, and returns the factor by which rounding errors may have grown.
  GREEDY_APART R substitute() {
    R growth = 1;
    for (Index l = 0; l < c_.count; ++l) {
      x()[l].copy(z()[l]);
      growth = cholesky_.solve(x()[l]);
    }
    return growth;
  }

  // Fills x, refines it against A if errors may have grown, and returns whether it can be trusted.
  GREEDY_APART bool solve_accurately() {
    const R growth = substitute();
    if (growth <= kHarmlessGrowth) return true;
    mark(Path::kRefinement);
    refine();
    return growth <= kMostGrowth;
  }

  // Whether the residual is rounding error, which only A itself can tell.
  GREEDY_APART bool is_fitted() {
    if (progress_.count == 0) return false;
    substitute();
    refine();
    return signal_->is_fitted(columns_.misfit(*signal_, progress_.atoms, x()), progress_.steps);
  }

  GREEDY_APART void refine() {
    const Vector<F> correction = x()[c_.count];
    columns_.use(progress_.atoms, progress_.count);
    for (Index l = 0; l < c_.count; ++l) {
      correction.clear();
      columns_.correlate(columns_.residual(*signal_, l, x()[l]), correction);
      cholesky_.solve_adjoint(correction);
      cholesky_.solve(correction);
      x()[l].add(correction, R(1));
    }
  }

  bool finish() {
    if (!solve_accurately()) return false;
    for (Index i = 0; in_.positive && i < progress_.count; ++i) {
      if (!(real_part(x().first.get(i)) > 0)) return false;
    }
    out_.write(*signal_, progress_, x(),
               out_.reports() ? columns_.misfit(*signal_, progress_.atoms, x()) : 0);
    return true;
  }

  const OmpProblem<F>& in_;
  const OmpOutputs<F>& out_;
  Vector<R> energies_;
  WeightCache<F>& weights_;
  Scorer<F> scorer_;
  FittedColumns<F> columns_;
  Cholesky<F> cholesky_;
  Progress progress_;
  Vectors<F> vectors_;  // z, x and a correction
  Progress fitted_;     // the atoms that have columns, while Nonnegative changes the others
  Nonnegative<R> nonnegative_;

  const ScaledSignal<F>* signal_ = nullptr;
  Bundle<F> c_{};
  Choice<R> leader_{};  // what the last add_row() returned
  Index rows_ = 0;      // how many of the atoms have their row in `cholesky_`
  R steepest_ = 1;  // the largest ratio of an atom's squared norm to its pivot, a lower bound on the growth
  double energy_ = 0;
};

}  // namespace greedy::GREEDY_ISA
