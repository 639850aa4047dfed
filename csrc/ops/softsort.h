// softsort: the first k rows (B, k, N) of the relaxed permutation matrix.
#pragma once

#include "math/soft_row.h"
#include "ops/scores.h"

namespace greedy::GREEDY_ISA {

template <class R>
void softsort(const Call& call) {
  const Scores<R> in(call);
  const Index size = in.k * in.n;
  R* result = fresh_output<R>(call, "result", in.batch * size);
  Position* tape = call.output<Position>("head");
  // With few matrices, each is split among the threads, which all rank its scores.
  const Index parts = std::min(in.k, ceil_div(call.threads, in.batch));
  parallel(call.threads, in.batch * parts, 4 * size / parts, [&](Queue& queue) {
    Ranker<R> ranker(in.n, in.k);
    Buffer<Position> head(in.k);
    for (Index item; queue.next(item);) {
      const Index b = item / parts;
      const Index part = item % parts;
      const bool valid = ranker.rank(in.row(b), head);
      if (part == 0) record_head(tape, b, in.k, head, valid);
      for (Index i = in.k * part / parts, end = in.k * (part + 1) / parts; i < end; ++i) {
        R* row = result + b * size + i * in.n;
        if (valid) {
          soft_row(in.row(b), in.n, head[i], in.tau(b), kLeastExponent<R>, row, in.row(b + 1));
        } else {
          fill(row, in.n, kNaN<R>);
        }
        checkpoint(in.n);
      }
    }
  });
}

template <class R>
void softsort_backward(const Call& call) {
  const Scores<R> in(call);
  const R* result = call.input<R>("result");
  const R* grad = call.input<R>("grad");
  const Position* tape = call.input<Position>("head");
  R* grad_scores = fresh_output<R>(call, "grad_scores", in.batch * in.n);
  R* grad_tau = call.output<R>("grad_tau");
  parallel(call.threads, in.batch, 4 * in.k * in.n, [&](Queue& queue) {
    Buffer<Position> head(in.k);
    for (Index b; queue.next(b);) {
      R* sums = grad_scores + b * in.n;
      const bool valid = recall_head(tape, b, in.k, in.n, head);
      if (!valid) fill(sums, in.n, kNaN<R>);
      double tau_sum = valid ? 0 : kNaN<double>;
      for (Index i = 0; valid && i < in.k; ++i) {
        const Index row = (b * in.k + i) * in.n;
        const auto backward = i == 0 ? soft_row_backward<true, R> : soft_row_backward<false, R>;
        tau_sum += backward(in.row(b), in.n, head[i], in.tau(b), result + row, grad + row, sums, grad_tau);
        checkpoint(in.n);
      }
      if (grad_tau) grad_tau[b] = static_cast<R>(tau_sum);
    }
  });
}

}  // namespace greedy::GREEDY_ISA
