// The solve inside projected_lstsq: the coefficients (B, n) of y (B, m) on columns (B, n, m).
#pragma once

#include "math/qr.h"

namespace greedy::GREEDY_ISA {

// One thread's solver. The backward pass factorises again, which costs less than reading saved factors.
template <class F>
class ColumnFit {
 public:
  explicit ColumnFit(const Call& call)
      : n(call.size("n")),
        m(call.size("m")),
        kept(n),
        z(n),
        columns_(call.input<F>("columns")),
        y_(call.input<F>("y")) {}

  static Index cost(const Call& call) { return call.size("n") * (call.size("n") * call.size("m") + 512); }

  // Returns false if the signal or a column is not finite.
  bool solve(Index b) {
    qr.reset(m, n);
    qr.residual().read(y_ + b * m);
    for (Index i = 0; i < n; ++i) {
      qr.next_column().read(columns_ + (b * n + i) * m);
      if (qr.append()) kept[qr.rank() - 1] = i;
    }
    qr.solve(qr.rank(), z);
    return qr.columns_are_finite() && qr.residual().is_finite();
  }

  const Index n;
  const Index m;
  IncrementalQR<F> qr;
  Buffer<Index> kept;
  Buffer<F> z;

 private:
  const F* columns_;
  const F* y_;
};

template <class F>
void projected_lstsq(const Call& call) {
  F* result = call.output<F>("result");
  parallel(call.threads, call.size("B"), ColumnFit<F>::cost(call), [&](Queue& queue) {
    ColumnFit<F> fit(call);
    for (Index b; queue.next(b);) {
      const bool finite = fit.solve(b);
      fill(result + b * fit.n, fit.n, finite ? F{} : not_a_number<F>());
      for (Index i = 0; finite && i < fit.qr.rank(); ++i) result[b * fit.n + fit.kept[i]] = fit.z[i];
    }
  });
}

template <class F>
void projected_lstsq_backward(const Call& call) {
  const F* grad = call.input<F>("grad");
  F* grad_columns = call.output<F>("grad_columns");
  F* grad_y = call.output<F>("grad_y");
  parallel(call.threads, call.size("B"), ColumnFit<F>::cost(call), [&](Queue& queue) {
    ColumnFit<F> fit(call);
    const Index n = fit.n;
    const Index m = fit.m;
    Buffer<F> v(n);
    Vectors<F> work(2, m);
    const Vector<F> t = work[0];
    const Vector<F> column = work[1];
    for (Index b; queue.next(b);) {
      const bool finite = fit.solve(b);
      const Index rank = fit.qr.rank();
      for (Index i = 0; i < rank; ++i) v[i] = grad[b * n + fit.kept[i]];
      t.clear();
      fit.qr.pull_back(rank, v, t);
      if (!finite) t.scale(kNaN<Real<F>>);
      t.write(grad_y + b * m);
      if (grad_columns == nullptr) continue;
      fill_zeros(grad_columns + b * n * m, n * m);
      for (Index i = 0; i < rank; ++i) {
        column.clear();
        column.add(fit.qr.residual(), conjugate(v[i]));
        column.add(t, -conjugate(fit.z[i]));
        column.write(grad_columns + (b * n + fit.kept[i]) * m);
      }
    }
  });
}

}  // namespace greedy::GREEDY_ISA
