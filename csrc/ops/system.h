// The arguments that everything with a matrix A shares, and the loop over its groups of signals.
#pragma once

#include "math/tile_products.h"

namespace greedy::GREEDY_ISA {

// A (G, m, N) and y (B, m). Each matrix serves B / G consecutive signals, and lies in memory in that `order`.
template <class F>
struct System {
  GREEDY_COLD explicit System(const Call& call, Order order = Order::kByRow)
      : batch(call.size("B")),
        groups(call.size("G")),
        group_size(batch / groups),
        m(call.size("m")),
        n(call.size("N")),
        threads(call.threads),
        order_(order),
        A_(call.input<F>("A")),
        y_(call.input<F>("y")) {}

  const F* y(Index b) const { return y_ + b * m; }

  // Whether so few signals share so large a matrix that a packed copy of its rows would not pay.
  bool reads_in_place() const { return group_size <= 3 && m * n * Index{sizeof(F)} > kCacheBytes; }

  // Calls body(group, matrix, threads). Threads share out many groups, and work together within few.
  template <class Body>
  void for_each_group(Index signal_cost, Body body) const {
    const bool many = groups >= 2 * threads || groups == threads;
    parallel(many ? threads : 1, groups, group_size * signal_cost, [&](Queue& queue) {
      for (Index group; queue.next(group);) {
        Matrix<F> matrix(A_ + group * m * n, m, n, order_);
        body(group, matrix, many ? 1 : threads);
      }
    });
  }

  const Index batch;
  const Index groups;
  const Index group_size;
  const Index m;
  const Index n;
  const int threads;

 private:
  Order order_;
  const F* A_;
  const F* y_;
};

}  // namespace greedy::GREEDY_ISA
