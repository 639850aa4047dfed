// The Gram matrix of a tall matrix, summed over blocks of its rows.
#pragma once

#include "ops/system.h"

namespace greedy::GREEDY_ISA {

// For `rows` (G, m, N), adds a_i^H a_j to entry (j, i) of `sums` (G, N, N), at least for each i <= j.
template <class F>
void add_gram(const Call& call) {
  constexpr Index kBand = 24;  // the rows of the sums that a thread computes together
  const Index m = call.size("m");
  const Index n = call.size("N");
  for (Index group = 0; group < call.size("G"); ++group) {
    Matrix<F> matrix(call.input<F>("rows") + group * m * n, m, n, Order::kByRow);
    F* sums = call.output<F>("sums") + group * n * n;
    matrix.pack_rows(call.threads);
    matrix.pack_atoms(call.threads);
    parallel(call.threads, ceil_div(n, kBand), kBand * n * m / 32, [&](Queue& queue) {
      const Vectors<F> parts(kBand, n);
      Product<F, F> products[kBand];
      for (Index band; queue.next(band);) {
        const Index first = band * kBand;
        const Index count = std::min(kBand, n - first);
        for (Index i = 0; i < count; ++i) products[i] = {matrix.atom(first + i), parts[i]};
        const Index panels = ceil_div(first + count, kPanelPacks<F> * kWidth<F>);
        multiply_panels(matrix.adjoint_panels(), 0, panels, products, count);
        for (Index j = first; j < first + count; ++j) {
          const Vector<F> row(parts[j - first].data(), j + 1);
          row.add_from(sums + j * n);
          row.write(sums + j * n);
        }
      }
    });
  }
}

}  // namespace greedy::GREEDY_ISA
