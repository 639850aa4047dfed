// OMP on the residual: a product with A^H and a QR update a step. It is accurate for any matrix.
#pragma once

#include "math/qr.h"
#include "solvers/omp_problem.h"

namespace greedy::GREEDY_ISA {

template <class F>
class ResidualOmp {
 public:
  using R = Real<F>;

  ResidualOmp(const OmpProblem<F>& in, const Matrix<F>& matrix, TileShape shape)
      : in_(in),
        matrix_(matrix),
        products_(matrix, shape.product_threads),
        weights_(in.n),
        correlations_(shape.capacity, in.n),
        signals_(shape.capacity),
        z_(in.k) {}

  // Takes on a signal, to be solved by the next finish().
  void add(Index b) {
    Signal& signal = signals_[waiting_++];
    signal.b = b;
    signal.atoms.reserve(in_.k);
    signal.qr.reset(in_.m, in_.k);
    signal.scaled = ScaledSignal<F>(in_.y(b), signal.qr.residual());
    signal.active = signal.scaled.is_finite();
    if (!signal.active) in_.write_invalid(b);
  }

  void finish() {
    for (Index step = 0; waiting_ > 0 && step <= in_.k; ++step) {
      for (Index s = 0; s < waiting_; ++s) {
        Signal& signal = signals_[s];
        if (signal.active && (step == in_.k || meets_tol(signal))) stop(signal);
        if (signal.active) products_.adjoint(signal.qr.residual(), correlations_[s]);
      }
      products_.finish();
      for (Index s = 0; s < waiting_; ++s) {
        if (signals_[s].active) take_atom(signals_[s], correlations_[s], step);
      }
    }
    waiting_ = 0;
  }

 private:
  struct Signal {
    Index b = 0;
    bool active = false;
    ScaledSignal<F> scaled;
    IncrementalQR<F> qr;
    Buffer<Position> atoms;
  };

  bool meets_tol(const Signal& signal) const {
    return in_.has_tol() && squared_norm(signal.qr.residual()) <= in_.target(signal.scaled);
  }

  void take_atom(Signal& signal, Vector<F> c, Index step) {
    const auto [atom, score] = search(c, weights_.get(in_.weights.at(step, signal.b)), signal.atoms, step);
    if (!(score < kInfinity<R>)) {
      signal.active = false;
      return in_.write_invalid(signal.b);
    }
    if (score == 0) return stop(signal);
    const Vector<F> column = signal.qr.next_column();
    matrix_.read_atom(atom, column);
    const R noise = kNoise<R> * square_root(signal.scaled.energy) * square_root(squared_norm(column));
    if (magnitude(c.get(atom)) <= noise || !signal.qr.append()) return stop(signal);
    signal.atoms[step] = atom;
  }

  void stop(Signal& signal) {
    signal.qr.solve(signal.qr.rank(), z_);
    in_.write(signal.b, signal.scaled, signal.qr.rank(), signal.atoms, [this](Index i) { return z_[i]; });
    signal.active = false;
  }

  const OmpProblem<F>& in_;
  const Matrix<F>& matrix_;
  TileProducts<F> products_;
  WeightCache<R> weights_;
  Vectors<F> correlations_;
  std::vector<Signal> signals_;
  Index waiting_ = 0;
  Buffer<F> z_;
};

}  // namespace greedy::GREEDY_ISA
