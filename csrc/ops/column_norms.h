// The norms (G, N) of the columns of A (G, m, N). `extremes` gets the least and the largest of them.
#pragma once

#include "math/matrix.h"

namespace greedy::GREEDY_ISA {

// Adds the squares of `count` rows, `stride` entries apart, to `sums`, which is as long as a row.
template <class F>
void add_squares(const F* rows, Index count, Index stride, Vector<Real<F>> sums) {
  for_each_block<4>(count, [&](Index first, auto size) GREEDY_LAMBDA {
    Vec<Real<F>>* sum = sums.data();
    for_each_vector<Real<F>>(sums.size(), [&](Index j, auto extent) GREEDY_LAMBDA {
      Vec<Real<F>> total{};
      GREEDY_UNROLL for (int i = 0; i < size.value; ++i) {
        const Pack<F> entries = load(rows + (first + i) * stride + j, extent);
        total += real_product(entries, entries);
      }
      *sum++ += total;
    });
  });
}

// A thread takes a strip of columns at a time, so threads change no rounding.
template <class F>
void column_norms(const Call& call) {
  using R = Real<F>;
  constexpr Index kStrip = 1024;
  const Index groups = call.size("G"), m = call.size("m"), n = call.size("N"), strips = ceil_div(n, kStrip);
  const bool by_atom = call.size("A_transposed");
  const F* matrices = call.input<F>("A");
  R* norms = call.output<R>("norms");
  parallel(call.threads, groups * strips, m * std::min(n, kStrip) / kWidth<F>, [&](Queue& queue) {
    const Vectors<R> storage(1, kStrip);
    for (Index part; queue.next(part);) {
      const Index group = part / strips, first = part % strips * kStrip;
      const Vector<R> sums(storage[0].data(), std::min(kStrip, n - first));
      const F* A = matrices + group * m * n;
      sums.clear();
      if (by_atom) {
        Matrix<F>(A + first * m, m, sums.size(), Order::kByAtom).squared_norms(nullptr, sums);
      } else {
        add_squares(A + first, m, n, sums);
      }
      sums.assign([=](Index p) GREEDY_LAMBDA { return square_root(sums[p]); });
      sums.write(norms + group * n + first);
    }
  });
  R least = kInfinity<R>, largest = 0;
  bool are_numbers = true;
  for (Index j = 0; j < groups * n; ++j) {
    least = std::min(least, norms[j]);
    largest = std::max(largest, norms[j]);
    are_numbers &= norms[j] == norms[j];
  }
  double* extremes = call.output<double>("extremes");
  extremes[0] = least;
  extremes[1] = are_numbers ? largest : kNaN<R>;
}

}  // namespace greedy::GREEDY_ISA
