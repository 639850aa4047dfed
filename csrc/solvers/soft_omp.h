// soft_omp: each layer appends the column b = A softmax(|w * A^H r| / tau) to a QR factorisation.
//
// The tape holds each layer's correlations (B, k, N) and column (B, k, m). The rest is cheap to make again.
#pragma once

#include "math/qr.h"
#include "math/ranking.h"
#include "math/soft_row.h"
#include "solvers/problem.h"

namespace greedy::GREEDY_ISA {

template <class F>
struct SoftOmpProblem : Problem<F> {
  explicit SoftOmpProblem(const Call& call)
      : Problem<F>(call, call.size("k")),
        tau(call, "tau"),
        correlations(call.output<F>("correlations")),
        columns(call.output<F>("columns")) {}

  Index signal_bytes() const { return this->k * (2 * this->n + 3 * this->m + this->k) * sizeof(F); }

  const Layered<const Real<F>> tau;
  F* correlations;
  F* columns;
};

// One signal's layers so far.
template <class F>
struct SoftOmpSignal {
  using R = Real<F>;

  explicit SoftOmpSignal(const SoftOmpProblem<F>& in)
      : rows(in.k, in.n), correlation(1, in.n), layer_of(in.k), best(in.k) {}

  void start(const SoftOmpProblem<F>& in, Index b) {
    qr.reset(in.m, in.k);
    qr.residual().read(in.y(b));
    noise = kNoise<R> * square_root(squared_norm(qr.residual()));
    valid = true;
  }

  // The layer's soft row, from its correlation.
  void select(const SoftOmpProblem<F>& in, Index b, Index layer, Ranker<R>& ranker, Vector<R> scores,
              R least) {
    selection_scores(correlation[0], in.weights.at(layer, b), scores);
    valid &= ranker.rank(scores.reals(), &best[layer]);
    rows[layer][scores.packs() - 1] = Vec<R>{};
    soft_row(scores.reals(), in.n, best[layer], *in.tau.at(layer, b), least, rows[layer].reals(),
             scores.reals());
  }

  // Appends qr.next_column(), unless the signal is already fitted.
  void append(Index layer) {
    if (square_root(squared_norm(qr.residual())) > noise && qr.append()) layer_of[qr.rank() - 1] = layer;
  }

  IncrementalQR<F> qr;
  Vectors<R> rows;
  Vectors<F> correlation;
  Buffer<Index> layer_of;  // for each kept column
  Buffer<Position> best;   // for each layer, the position of the largest score
  R noise = 0;
  bool valid = true;
};

template <class F>
class SoftOmpForward {
 public:
  using R = Real<F>;

  SoftOmpForward(const SoftOmpProblem<F>& in, const Matrix<F>& matrix, TileShape shape)
      : in_(in),
        result_(in.call.template output<F>("result")),
        least_(in.least_exponent()),
        products_(matrix, shape.product_threads),
        ranker_(in.n, 1),
        scores_(1, in.n),
        z_(in.k) {
    for (Index s = 0; s < shape.capacity; ++s) signals_.emplace_back(in);
  }

  void solve(Tile tile) {
    for (Index s = 0; s < tile.count; ++s) signals_[s].start(in_, tile.first + s);
    for (Index layer = 0; layer < in_.k; ++layer) {
      for (Index s = 0; s < tile.count; ++s)
        products_.adjoint(signals_[s].qr.residual(), signals_[s].correlation[0]);
      products_.finish();
      for (Index s = 0; s < tile.count; ++s) {
        signals_[s].select(in_, tile.first + s, layer, ranker_, scores_[0], least_);
        products_.apply(signals_[s].rows[layer], signals_[s].qr.next_column());
      }
      products_.finish();
      for (Index s = 0; s < tile.count; ++s) fit(signals_[s], tile.first + s, layer);
    }
  }

 private:
  void fit(SoftOmpSignal<F>& signal, Index b, Index layer) {
    if (in_.columns) {
      signal.correlation[0].write(in_.correlations + (b * in_.k + layer) * in_.n);
      signal.qr.next_column().write(in_.columns + (b * in_.k + layer) * in_.m);
    }
    signal.append(layer);
    const Index offset = in_.iterate_offset(b, layer);
    if (offset < 0) return;
    if (!signal.valid) return fill(result_ + offset, in_.n, not_a_number<F>());
    signal.qr.solve(signal.qr.rank(), z_);
    const Vector<F> x = signal.correlation[0];
    x.clear();
    for (Index i = 0; i < signal.qr.rank(); ++i) {
      const Vector<R> row = signal.rows[signal.layer_of[i]];
      x.assign([=, z = z_[i]](Index p) GREEDY_LAMBDA { return add_product(x[p], z, row[p]); });
    }
    x.write(result_ + offset);
  }

  const SoftOmpProblem<F>& in_;
  F* result_;
  R least_;
  TileProducts<F> products_;
  Ranker<R> ranker_;
  Vectors<R> scores_;
  Buffer<F> z_;
  std::vector<SoftOmpSignal<F>> signals_;
};

// Each layer's fit gives the iterate and the residual, and IncrementalQR::pull_back differentiates both.
template <class F>
class SoftOmpBackward {
 public:
  using R = Real<F>;

  SoftOmpBackward(const SoftOmpProblem<F>& in, const Matrix<F>& matrix, TileShape shape)
      : in_(in),
        grad_(in.call.template input<F>("grad")),
        grad_y_(in.call.template output<F>("grad_y")),
        grad_weights_(in.call, "grad_weights"),
        grad_tau_(in.call, "grad_tau"),
        grad_A_(in.call),
        least_(in.least_exponent()),
        products_(matrix, shape.product_threads),
        ranker_(in.n, 1),
        reals_(2, in.n),
        z_(in.k),
        v_(in.k) {
    for (Index s = 0; s < shape.capacity; ++s) signals_.emplace_back(in);
  }

  void solve(Tile tile) {
    for (Index s = 0; s < tile.count; ++s) replay(signals_[s], tile.first + s);
    for (Index layer = in_.k - 1; layer >= 0; --layer) {
      for (Index s = 0; s < tile.count; ++s) undo_fit(signals_[s], tile.first + s, layer);
      products_.finish();
      for (Index s = 0; s < tile.count; ++s) undo_selection(signals_[s], tile.first + s, layer);
      products_.finish();
    }
    for (Index s = 0; s < tile.count; ++s) {
      Signal& signal = signals_[s];
      signal.grad_y().add(signal.grad_residual(), signal.valid ? R(1) : kNaN<R>);
      signal.grad_y().write(grad_y_ + (tile.first + s) * in_.m);
    }
  }

 private:
  struct Signal : SoftOmpSignal<F> {
    explicit Signal(const SoftOmpProblem<F>& in)
        : SoftOmpSignal<F>(in),
          residuals(in.k + 1, in.m),
          grad_columns(in.k, in.m),
          grad_rows(in.k, in.n),
          grad_correlation(1, in.n),
          sums(2, in.m) {}
    Vector<F> grad_y() const { return sums[0]; }
    Vector<F> grad_residual() const { return sums[1]; }

    Vectors<F> residuals;  // before each layer, and after the last
    Vectors<F> grad_columns;
    Vectors<R> grad_rows;
    Vectors<F> grad_correlation;
    Vectors<F> sums;
    Index rank = 0;  // of the layers not yet undone
  };

  void recall_correlation(Signal& signal, Index b, Index layer) const {
    signal.correlation[0].read(in_.correlations + (b * in_.k + layer) * in_.n);
  }

  void replay(Signal& signal, Index b) {
    signal.start(in_, b);
    signal.residuals[0].copy(signal.qr.residual());
    for (Index layer = 0; layer < in_.k; ++layer) {
      recall_correlation(signal, b, layer);
      signal.select(in_, b, layer, ranker_, reals_[0], least_);
      signal.qr.next_column().read(in_.columns + (b * in_.k + layer) * in_.m);
      signal.append(layer);
      signal.residuals[layer + 1].copy(signal.qr.residual());
      signal.grad_columns[layer].clear();
      signal.grad_rows[layer].clear();
    }
    signal.rank = signal.qr.rank();
    signal.grad_y().clear();
    signal.grad_residual().clear();
  }

  void undo_fit(Signal& signal, Index b, Index layer) {
    if (signal.rank > 0 && signal.layer_of[signal.rank - 1] > layer) --signal.rank;
    signal.qr.solve(signal.rank, z_);
    fill_zeros(v_.data(), signal.rank);
    if (const Index offset = in_.iterate_offset(b, layer); offset >= 0) undo_iterate(signal, grad_ + offset);
    const Vector<F> t = signal.grad_residual();
    signal.qr.pull_back(signal.rank, v_, t);
    signal.grad_y().add(t, R(1));
    for (Index i = 0; i < signal.rank; ++i) {
      const Vector<F> grad_column = signal.grad_columns[signal.layer_of[i]];
      grad_column.add(signal.residuals[layer + 1], conjugate(v_[i]));
      grad_column.add(t, -conjugate(z_[i]));
    }
    grad_A_.record(b, 2 * layer, 1, signal.grad_columns[layer], signal.rows[layer]);
    products_.adjoint_where(signal.rows[layer], signal.grad_columns[layer], signal.grad_correlation[0]);
  }

  // x is the sum of z_i times row i.
  void undo_iterate(Signal& signal, const F* grad) {
    const Vector<F> grad_x = signal.correlation[0];
    grad_x.read(grad);
    for (Index i = 0; i < signal.rank; ++i) {
      const Vector<R> row = signal.rows[signal.layer_of[i]];
      const Vector<R> grad_row = signal.grad_rows[signal.layer_of[i]];
      Pack<F> sum{};
      grad_row.assign([&, z = z_[i]](Index p) GREEDY_LAMBDA {
        sum = add_product(sum, grad_x[p], row[p]);
        return grad_row[p] + real_product(z, grad_x[p]);
      });
      v_[i] = lane_sum(sum);
    }
  }

  void undo_selection(Signal& signal, Index b, Index layer) {
    const Vector<R> grad_row = signal.grad_rows[layer];
    const Vector<F> grad_c = signal.grad_correlation[0];
    const Vector<R> scores = reals_[0];
    const Vector<R> grad_scores = reals_[1];
    const R* weights = in_.weights.at(layer, b);
    grad_row.assign([=](Index p) GREEDY_LAMBDA { return grad_row[p] + real_part(grad_c[p]); });
    recall_correlation(signal, b, layer);
    selection_scores(signal.correlation[0], weights, scores);
    grad_scores[grad_scores.packs() - 1] = Vec<R>{};
    const double of_tau = soft_row_backward<true>(scores.reals(), in_.n, signal.best[layer],
                                                  *in_.tau.at(layer, b), signal.rows[layer].reals(),
                                                  grad_row.reals(), grad_scores.reals(), bool(grad_tau_));
    if (grad_tau_) *grad_tau_.at(layer, b) += static_cast<R>(of_tau);
    grad_c.clear();
    selection_scores_backward(signal.correlation[0], weights, grad_scores, grad_c,
                              grad_weights_.at(layer, b));
    grad_A_.record(b, 2 * layer + 1, 1, signal.residuals[layer], grad_c);
    products_.apply(grad_c, signal.grad_residual());
  }

  const SoftOmpProblem<F>& in_;
  const F* grad_;
  F* grad_y_;
  Layered<R> grad_weights_;
  Layered<R> grad_tau_;
  OuterProducts<F> grad_A_;
  R least_;
  TileProducts<F> products_;
  Ranker<R> ranker_;
  Vectors<R> reals_;
  Buffer<F> z_;
  Buffer<F> v_;
  std::vector<Signal> signals_;
};

template <class F>
void soft_omp(const Call& call) {
  const SoftOmpProblem<F> in(call);
  fresh_output<F>(call, "result", in.batch * in.kept * in.n);
  fresh_output<F>(call, "correlations", in.batch * in.k * in.n);
  solve_in_tiles<SoftOmpForward<F>>(in);
}

template <class F>
void soft_omp_backward(const Call& call) {
  const SoftOmpProblem<F> in(call);
  solve_in_tiles<SoftOmpBackward<F>>(in);
}

}  // namespace greedy::GREEDY_ISA
