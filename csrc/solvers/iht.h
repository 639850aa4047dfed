// iht: thresholding with the hard mask, which can stop each signal at a tolerance.
#pragma once

#include "solvers/thresholding.h"

namespace greedy::GREEDY_ISA {

template <class F>
class IhtWorker {
 public:
  using Signal = typename Thresholding<F>::Signal;
  using Signals = typename Thresholding<F>::Signals;

  IhtWorker(const ThresholdingProblem<F>& in, const Matrix<F>& matrix, const Gram<F>* gram, TileShape shape)
      : in_(in),
        tol_(in.call, "tol"),
        one_at_a_time_(gram != nullptr),
        x_(in.call.template output<F>("x")),
        support_(in.call.template output<Index>("support")),
        values_(in.call.template output<F>("values")),
        iterations_(in.call.template output<Index>("iterations")),
        thresholding_(in, matrix, shape, gram, bool(tol_)) {}

  void solve(Tile tile) {
    const Signals signals = thresholding_.start(tile);
    if (!one_at_a_time_) return iterate(signals);
    // Solving one signal at a time keeps its rows of the Gram matrix in the cache between iterations.
    for (Signal* signal : signals) iterate({signal});
  }

 private:
  void iterate(Signals active) {
    for (Index done = 0; !active.empty(); ++done) {
      if (done > 0) thresholding_.advance(active, done - 1);
      std::size_t left = 0;
      for (Signal* signal : active) {
        if (done > 0) write_iterate(*signal, done - 1);
        if (done == in_.layers || meets_tol(*signal, done)) {
          stop(*signal, done);
        } else {
          active[left++] = signal;
        }
      }
      active.resize(left);
    }
  }

  // Whether the signal may stop after `done` iterations. It may at a start of zero, but not at x0, which
  // need not be sparse.
  bool meets_tol(Signal& signal, Index done) const {
    if (!tol_ || (done == 0 && in_.x0)) return false;
    return square_root(squared_norm(signal.current().residual[0])) <= *tol_.at(0, signal.b);
  }

  void write_iterate(Signal& signal, Index layer) const {
    const Index offset = in_.iterate_offset(signal.b, layer);
    if (offset >= 0) signal.current().x[0].write(x_ + offset);
  }

  void stop(Signal& signal, Index done) const {
    for (Index layer = std::max(done, in_.layers - in_.kept); layer < in_.layers; ++layer) {
      write_iterate(signal, layer);
    }
    Index* support = support_ + signal.b * in_.k;
    for (Index i = 0; i < in_.k; ++i) support[i] = done == 0 ? i : signal.current().head[i];
    std::sort(support, support + in_.k);
    for (Index i = 0; i < in_.k; ++i) values_[signal.b * in_.k + i] = signal.current().x[0].get(support[i]);
    iterations_[signal.b] = done;
  }

  const ThresholdingProblem<F>& in_;
  Layered<const Real<F>> tol_;
  bool one_at_a_time_;
  F* x_;
  Index* support_;
  F* values_;
  Index* iterations_;
  Thresholding<F> thresholding_;
};

// Whether the Gram matrix saves more than it costs. With it, each iteration after the first reads k of its
// rows in place of the m rows of A.
template <class F>
bool gram_pays(const ThresholdingProblem<F>& in, const F* given) {
  constexpr double kCostOfGramRow = 3;  // in rows of a dense product
  const double iterations = static_cast<double>(in.group_size) * (in.layers - 1);
  return Gram<F>::cost(in.m, in.n, given) < iterations * in.n * (in.m - kCostOfGramRow * in.k);
}

template <class F>
void iht(const Call& call) {
  const ThresholdingProblem<F> in(call);
  const F* given = call.input<F>("gram");
  fresh_output<F>(call, "x", in.batch * in.kept * in.n);
  const Index cost = in.layers * (in.m * in.n / 32 + 512);
  const bool by_gram = gram_pays(in, given);
  in.for_each_group(cost, [&](Index group, Matrix<F>& matrix, int threads) {
    if (by_gram || !in.reads_in_place()) matrix.pack_rows(threads);
    matrix.pack_atoms(threads);
    std::optional<Gram<F>> gram;
    if (by_gram) gram.emplace(matrix, given ? given + group * in.n * in.n : nullptr, threads);
    for_each_tile(in, group, threads, in.signal_bytes(), cost,
                  [&](TileShape shape) { return IhtWorker<F>(in, matrix, gram ? &*gram : nullptr, shape); });
  });
}

}  // namespace greedy::GREEDY_ISA
