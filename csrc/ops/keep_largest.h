// Hard thresholding, for the loops that Python runs around an operator's products.
#pragma once

#include "math/ranking.h"
#include "solvers/problem.h"

namespace greedy::GREEDY_ISA {

// For each row of u (B, N), writes the `mask` of its k largest |weights * u|, and `kept` = mask * u.
template <class F>
void keep_largest(const Call& call) {
  using R = Real<F>;
  const Index batch = call.size("B"), n = call.size("N"), k = call.size("k");
  const F* rows = call.input<F>("u");
  const Layered<const R> all_weights(call, "weights");
  R* masks = fresh_output<R>(call, "mask", batch * n);
  F* kept = fresh_output<F>(call, "kept", batch * n);
  parallel(call.threads, batch, 4 * n + 64 * k, [&](Queue& queue) {
    Ranker<R> ranker(n, k);
    const Buffer<Position> head(k);
    for (Index b; queue.next(b);) {
      const F* u = rows + b * n;
      const R* weights = all_weights.at(0, b);
      R* mask = masks + b * n;  // It holds the scores at first.
      for_each_vector<R>(n, [=](Index j, auto extent) GREEDY_LAMBDA {
        const Vec<R> size = magnitude(load(u + j, extent));
        store(mask + j, weights ? size * absolute(load(weights + j, extent)) : size, extent);
      });
      const bool valid = ranker.rank(mask, head);
      valid ? fill_zeros(mask, n) : fill(mask, n, kNaN<R>);
      valid ? fill_zeros(kept + b * n, n) : fill(kept + b * n, n, not_a_number<F>());
      for (Index i = 0; valid && i < k; ++i) {
        mask[head[i]] = 1;
        kept[b * n + head[i]] = u[head[i]];
      }
    }
  });
}

}  // namespace greedy::GREEDY_ISA
