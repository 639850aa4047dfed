// Matching pursuit on OMP's plan: `mp` finds the atoms, and `mp_values` repeats the steps for their gradient.
#pragma once

#include "math/adjoints.h"
#include "ops/support_fit.h"
#include "solvers/omp/plan.h"
#include "solvers/omp/scores.h"

namespace greedy::GREEDY_ISA {

// Takes a tile of signals through their steps, so that they share each pass over the matrix.
//
// The correlations only choose the atom: its value and the tests that stop a signal come from the residual.
// With a Gram matrix, a step updates them by one of its rows. A pass is then needed only once the residual
// has shrunk so far that their rounding errors could matter.
template <class F>
class MatchingPursuit {
 public:
  using R = Real<F>;

  GREEDY_COLD MatchingPursuit(const OmpProblem<F>& in, const Matrix<F>& matrix, const Gram<F>* gram,
                              RoundedMatrix* rounded, TileShape shape)
      : in_(in),
        matrix_(matrix),
        gram_(gram),
        shape_(shape),
        products_(in, matrix, rounded, weights_, shape) {}

  void solve(Tile tile) {
    fill(support_ + tile.first * in_.k, tile.count * in_.k, Index{-1});
    fill_zeros(values_ + tile.first * in_.k, tile.count * in_.k);
    for (Index s = 0; s < tile.count; ++s) slots_[s].read(in_, tile.first + s);
    for (Slot& slot : slots_) slot.steps = 0;
    for (Index running = tile.count; running > 0;) {
      for (Index s = 0; s < running; ++s)
        products_.add(slots_[s].y.first, correlations_[s], slots_[s].b, no_atoms_);
      products_.finish();
      for (Index s = running - 1; s >= 0; --s) {
        if (!advance(slots_[s], correlations_[s]) && s < --running) std::swap(slots_[s], slots_[running]);
      }
    }
  }

 private:
  static constexpr R kMostFallOfEnergy = 64 * 64;  // between two passes

  // A signal whose `y` becomes its residual. Those that still run fill the first slots.
  struct Slot : ScaledSignal<F> {
    Index steps = 0;
  };

  // Takes the steps that one pass serves, given its correlations `c`. Returns whether the signal goes on.
  GREEDY_APART bool advance(Slot& signal, Vector<F> c) {
    const Vector<F> column = column_[0], residual = signal.y.first;
    const Index first = signal.b * in_.k;
    R energy = squared_norm(residual);
    for (const R least_energy = energy / kMostFallOfEnergy;;) {
      const auto [atom, score] = scorer_.best({c, 1, 0}, weights_.get(signal.steps, signal.b), {}, no_atoms_);
      if (!(score < kInfinity<R> && energy < kInfinity<R>)) {
        fill(support_ + first, in_.k, Index{-1});
        fill(values_ + first, in_.k, not_a_number<F>());
        return false;
      }
      if (score == 0 || energy <= signal.squared_tol || signal.is_fitted(energy, signal.steps)) return false;
      matrix_.read_atom(atom, column);
      if (gram_) prefetch(gram_->row(atom), std::min<Index>(c.packs(), 64));  // the CPU fetches the rest
      const F overlap = dot(column, residual);
      const R pull = in_.positive ? real_part(overlap) : magnitude(overlap);
      const R atom_energy = squared_norm(column);
      if (!(pull > kNoise<R> * square_root(energy) * square_root(atom_energy))) return false;
      const F value = normalizes_ ? overlap * (1 / atom_energy) : overlap;
      support_[first + signal.steps] = atom;
      values_[first + signal.steps] = value * signal.unit;
      residual.add(column, -value);
      energy = squared_norm(residual);
      if (++signal.steps == in_.k || energy <= signal.squared_tol) return false;
      if (gram_ == nullptr || energy < least_energy) return true;
      c.add(Vector<F>(gram_->row(atom), in_.n), -value);
      checkpoint(in_.n + in_.m);
    }
  }

  const OmpProblem<F>& in_;
  const Matrix<F>& matrix_;
  const Gram<F>* gram_;
  const TileShape shape_;
  std::vector<Slot> slots_ = std::vector<Slot>(shape_.capacity);
  AtomVectors<F> correlations_{shape_.capacity, in_.n};
  Vectors<F> column_{1, in_.m};
  WeightCache<F> weights_{in_};
  Correlator<F> products_;
  Scorer<F> scorer_{in_};
  const Progress no_atoms_;  // an atom may recur, so the scorer excludes none
  const bool normalizes_ = in_.call.size("normalize");
  Index* const support_ = in_.call.template output<Index>("support");
  F* const values_ = in_.call.template output<F>("values");
};

template <class F>
void mp(const Call& call) {
  const OmpProblem<F> in(call);
  const OmpPlan<F> plan(in);
  const Index cost = in.k * (in.m * in.n / 32 + 256);
  in.for_each_group(cost, [&](Index group, Matrix<F>& matrix, int threads) {
    const std::optional<Gram<F>> gram = plan.prepare(matrix, group, threads);
    const auto rounded = plan.round(matrix, threads);
    for_each_tile(in, group, threads, (in.m + in.n) * sizeof(F), cost, [&](TileShape shape) {
      return MatchingPursuit<F>(in, matrix, gram ? &*gram : nullptr, rounded.get(), shape);
    });
  });
}

// The steps c = a^H r, r <- r - c a of one signal at a time, on the atoms that its support names.
template <class F>
class RepeatedSteps {
 public:
  RepeatedSteps(const SupportSystem<F>& in, const Matrix<F>& matrix) : in_(in), matrix_(matrix) {}

  void forward(Index b, F* values) const {
    const Vector<F> a = vectors_[0], r = vectors_[1];
    r.read(in_.y(b));
    for (Index step = 0; step < in_.k; ++step) {
      read_atom(b, step, a);
      values[step] = dot(a, r) * gain(a);
      r.add(a, -values[step]);
    }
    checkpoint(in_.k * in_.m);
  }

  // Undoes the steps from the last. With s the gradient of the residual after a step and g that of its
  // value, let d = g - a^H s. The atom's gradient is conj(d) r - conj(c) s, and s gains d a.
  // If c was divided by |a|^2, so is d, and the atom's gradient loses 2 Re(conj(d) c) a.
  void backward(Index b, const F* grad, F* grad_y, const OuterProducts<F>* grad_A) const {
    const Vector<F> a = vectors_[0], r = vectors_[1], s = vectors_[2];
    forward(b, values_);
    s.clear();
    for (Index step = in_.k - 1; step >= 0; --step) {
      if (!read_atom(b, step, a)) continue;
      const F c = values_[step], d = (grad[step] - dot(a, s)) * gain(a);
      r.add(a, c);
      if (grad_A) {
        const Vector<F> sum = grad_A->atom(in_.support[b * in_.k + step]);
        sum.add(r, conjugate(d));
        sum.add(s, -conjugate(c));
        if (in_.normalizes) sum.add(a, -2 * real_product(d, c));
      }
      s.add(a, d);
    }
    s.write(grad_y);
  }

 private:
  Real<F> gain(Vector<F> atom) const {
    const Real<F> energy = in_.normalizes ? squared_norm(atom) : 0;
    return energy > 0 ? 1 / energy : 1;
  }

  // Returns whether the step has an atom. If not, `target` gets zeros.
  bool read_atom(Index b, Index step, Vector<F> target) const {
    const Index atom = in_.support[b * in_.k + step];
    const bool present = atom >= 0 && atom < in_.n;
    present ? matrix_.read_atom(atom, target) : target.clear();
    return present;
  }

  const SupportSystem<F>& in_;
  const Matrix<F>& matrix_;
  Vectors<F> vectors_{3, in_.m};
  Buffer<F> values_{in_.k};
};

template <class F>
constexpr auto mp_values = support_fit<F, RepeatedSteps<F>>;
template <class F>
constexpr auto mp_values_backward = support_fit_backward<F, RepeatedSteps<F>>;

}  // namespace greedy::GREEDY_ISA
