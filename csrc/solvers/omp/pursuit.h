// One signal's pursuit by QR, a step at a time. Its caller supplies the correlations.
#pragma once

#include "math/qr.h"
#include "solvers/omp/nonnegative.h"
#include "solvers/omp/shortlist.h"

namespace greedy::GREEDY_ISA {

template <class F>
class Pursuit {
 public:
  using R = Real<F>;

  // What the pursuits of one thread share.
  struct Tools {
    const OmpProblem<F>& in;
    const Matrix<F>& matrix;
    WeightCache<F>& weights;
    Scorer<F> scorer{in};
    Nonnegative<R> nonnegative{in.positive ? in.k : 0};
    Buffer<F> z{in.k};
    Buffer<Position> factored{in.k};  // the atoms of the QR factors, while Nonnegative changes the others
  };

  void start(Tools& tools, const ScaledSignal<F>& signal) {
    tools_ = &tools;
    signal_ = &signal;
    progress_.atoms.reserve(tools.in.k);
    progress_.restart();
    running_ = valid_ = true;
    energy_ = refined_energy_ = signal.energy;
    qr_.reset(tools.in.m, tools.in.k, signal.y.count);
    for (Index l = 0; l < signal.y.count; ++l) qr_.residual(l).copy(signal.y[l]);
  }

  void copy(const Pursuit& other) {
    start(*other.tools_, *other.signal_);
    progress_.count = other.progress_.count;
    progress_.steps = other.progress_.steps;
    std::copy_n(other.progress_.atoms.data(), progress_.count, progress_.atoms.data());
    qr_.copy(other.qr_);
    energy_ = other.energy_;
    refined_energy_ = other.refined_energy_;
  }

  bool is_running() const { return running_; }
  bool is_valid() const { return valid_; }
  const ScaledSignal<F>& signal() const { return *signal_; }
  const Progress& progress() const { return progress_; }
  const IncrementalQR<F>& qr() const { return qr_; }
  const Vec<R>* weights() const { return tools_->weights.get(progress_.steps, signal_->b); }

  // Takes the best atom or stops, given the correlations `c` with the residuals. Returns that atom.
  GREEDY_APART Position step(Bundle<F> c, AtomEnergies<R> energies) {
    const auto [atom, score] = tools_->scorer.best(c, weights(), energies, progress_);
    valid_ = score < kInfinity<R>;
    const R strength = c.count > 1 ? square_root(c.energy_at(atom)) : magnitude(c.first.get(atom));
    running_ = valid_ && score > 0 && tools_->scorer.has_right_sign(c, atom) &&
               is_of_use(strength, squared_norm(read_column(atom)));
    if (running_) complete_step(atom);
    return atom;
  }

  // Takes the best listed atom and returns it. If the list is dry, changes nothing and returns nothing.
  GREEDY_APART std::optional<Position> step_among(Shortlist<F>& list) {
    const ListedChoice<R> choice = list.best_for_residual(qr_.residual(), weights(), progress_);
    if (!(choice.score > 0)) return std::nullopt;
    const R atom_energy = squared_norm(read_column(choice.atom));
    if (!is_of_use(choice.strength, atom_energy) || tools_->in.is_weak(choice.strength, atom_energy, energy_))
      return std::nullopt;
    complete_step(choice.atom);
    return choice.atom;
  }

  // Returns the sum of the squared norms of the residuals.
  R energy() const { return energy_; }

  // Returns the coefficients of vector l. The buffer is reused by the next call.
  const F* solution(Index l) const {
    qr_.solve(qr_.rank(), tools_->z, l);
    return tools_->z;
  }

 private:
  // The unconstrained fit that Nonnegative works on.
  struct FreeFit {
    Pursuit& pursuit;

    const R* coefficients() const { return pursuit.solution(0); }
    bool refit() const { return pursuit.refit(); }
    R pull(Position atom) const {
      const Vector<F> column = pursuit.read_column(atom);
      const R correlation = dot(column, pursuit.qr_.residual());
      return correlation > square_root(pursuit.signal_->noise()) * square_root(squared_norm(column))
                 ? correlation
                 : 0;
    }
  };

  // Takes the atom of the last read_column(), and decides whether the pursuit goes on.
  void complete_step(Position atom) {
    running_ = take(atom);
    if (!running_) return;
    measure_residual();
    progress_.met_tol = energy_ <= signal_->squared_tol;
    ++progress_.steps;
    running_ = tools_->in.goes_on(progress_);
  }

  // Rounding leaves a part of the residual within the span, which would swamp the correlations of a far
  // smaller residual. So that part is removed whenever the residual has shrunk 16-fold.
  GREEDY_APART void measure_residual() {
    energy_ = 0;
    for (Index l = 0; l < signal_->y.count; ++l) energy_ += squared_norm(qr_.residual(l));
    if (!(energy_ < refined_energy_ / 256)) return;
    for (Index l = 0; l < signal_->y.count; ++l) qr_.refine_residual(l);
    refined_energy_ = energy_;
    measure_residual();
  }

  // Removes from the factors each atom that is not the one now in its place, and appends those that are
  // missing.
  GREEDY_APART bool refit() {
    Position* factored = tools_->factored;
    Index same = 0;
    for (Index i = 0, rank = qr_.rank(); i < rank; ++i) {
      if (same < progress_.count && factored[i] == progress_.atoms[same]) {
        ++same;
      } else {
        qr_.remove(same);
      }
    }
    std::copy_n(progress_.atoms.data(), progress_.count, factored);
    for (; same < progress_.count; ++same) {
      read_column(factored[same]);
      if (!qr_.append()) break;
    }
    return std::exchange(progress_.count, same) == same;
  }

  GREEDY_APART Vector<F> read_column(Position atom) const {
    tools_->matrix.read_atom(atom, qr_.next_column());
    signal_->hide_unobserved(qr_.next_column());
    return qr_.next_column();
  }

  // Whether the residual, and an atom's correlation with it, are both more than rounding error.
  bool is_of_use(R strength, R atom_energy) const {
    return !signal_->is_fitted(energy_, progress_.steps) &&
           strength > kNoise<R> * square_root(energy_) * square_root(atom_energy);
  }

  // append() and take() use the column of the last read_column(). take() also keeps a positive fit positive.
  bool append(Position atom) {
    if (!qr_.append()) return false;
    progress_.atoms[progress_.count++] = atom;
    return true;
  }
  bool take(Position atom) {
    if constexpr (!kIsComplex<F>) {
      if (tools_->in.positive) {
        tools_->nonnegative.remember(solution(0), progress_.count);
        std::copy_n(progress_.atoms.data(), progress_.count, tools_->factored.data());
        tools_->factored[progress_.count] = atom;
        return append(atom) && tools_->nonnegative.settle(FreeFit{*this}, progress_);
      }
    }
    return append(atom);
  }

  Tools* tools_ = nullptr;
  const ScaledSignal<F>* signal_ = nullptr;
  IncrementalQR<F> qr_;
  Progress progress_;
  R energy_ = 0;
  R refined_energy_ = 0;  // `energy_` when the residual was last refined
  bool running_ = false;
  bool valid_ = true;
};

}  // namespace greedy::GREEDY_ISA
