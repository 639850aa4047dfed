// soft_topk_mask: the sum (B, N) of the first k rows of softsort.
#pragma once

#include "ops/scores.h"

namespace greedy::GREEDY_ISA {

template <class R>
void soft_topk_mask(const Call& call) {
  const Scores<R> in(call);
  R* result = fresh_output<R>(call, "result", in.batch * in.n);
  Position* tape = call.output<Position>("head");
  parallel(call.threads, in.batch, 4 * in.n + 128 * in.k, [&](Queue& queue) {
    Ranker<R> ranker(in.n, in.k);
    SoftMask<R> mask(in.n, in.k, kLeastExponent<R>);
    Buffer<Position> head(in.k);
    for (Index b; queue.next(b);) {
      const bool valid = ranker.rank(in.row(b), head);
      record_head(tape, b, in.k, head, valid);
      if (valid) {
        mask.prepare(in.row(b), in.n, head, in.tau(b), {{in.row(b + 1), result + b * in.n, in.row(b)}});
        mask.write(result + b * in.n);
      } else {
        fill(result + b * in.n, in.n, kNaN<R>);
      }
    }
  });
}

template <class R>
void soft_topk_mask_backward(const Call& call) {
  const Scores<R> in(call);
  const R* grad = call.input<R>("grad");
  const Position* tape = call.input<Position>("head");
  R* grad_scores = fresh_output<R>(call, "grad_scores", in.batch * in.n);
  R* grad_tau = call.output<R>("grad_tau");
  parallel(call.threads, in.batch, 4 * in.n + 128 * in.k, [&](Queue& queue) {
    SoftMask<R> mask(in.n, in.k, kLeastExponent<R>);
    Buffer<Position> head(in.k);
    for (Index b; queue.next(b);) {
      if (recall_head(tape, b, in.k, in.n, head)) {
        mask.prepare(in.row(b), in.n, head, in.tau(b),
                     {{in.row(b + 1), grad + b * in.n, grad_scores + b * in.n}});
        mask.backward(grad + b * in.n, grad_scores + b * in.n, grad_tau ? grad_tau + b : nullptr);
      } else {
        fill(grad_scores + b * in.n, in.n, kNaN<R>);
        if (grad_tau) grad_tau[b] = kNaN<R>;
      }
    }
  });
}

}  // namespace greedy::GREEDY_ISA
