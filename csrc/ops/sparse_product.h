// The product of a batch of signals with a compressed sparse matrix.
#pragma once

#include "ops/system.h"

namespace greedy::GREEDY_ISA {

// Entry j of each row of `result` (B, N) is the sum of entries[p] times the signal's entry indices[p], for p
// from starts[j] up to starts[j + 1]. A block of `signals` (B, m) is transposed, so that lanes are signals.
template <class F>
void sparse_product(const Call& call) {
  constexpr Index kSide = kWidth<F>, kBlock = 256 / sizeof(F);
  const Index batch = call.size("B");
  const Index m = call.size("m");
  const Index n = call.size("N");
  const Position* starts = call.input<Position>("starts");
  const Position* indices = call.input<Position>("indices");
  const F* entries = call.input<F>("entries");
  F* result = fresh_output<F>(call, "result", batch * n);
  for (Index top = 0; top < batch; top += kBlock) {
    const Index count = std::min(kBlock, batch - top);
    Matrix<F> signals(call.input<F>("signals") + top * m, count, m, Order::kByRow);
    signals.pack_atoms(call.threads);
    parallel(call.threads, ceil_div(n, kSide), kSide * (starts[n] / n + 1) * packs_for<F>(count),
             [&](Queue& queue) {
               const Vectors<F> sums(kSide, count);
               Pack<F> square[kSide];
               for (Index band; queue.next(band);) {
                 const Index left = band * kSide, width = std::min(kSide, n - left);
                 for (Index j = 0; j < width; ++j) {
                   const Index first = starts[left + j];
                   combine_rows(
                       sums[j], nullptr, starts[left + j + 1] - first,
                       [&](Index p) { return signals.atom(indices[first + p]).data(); },
                       [&](Index p) { return entries[first + p]; });
                 }
                 for (Index b = 0; b < count; b += kSide) {
                   for (Index j = 0; j < kSide; ++j) square[j] = sums[std::min(j, width - 1)][b / kSide];
                   transpose_packs<F>(square);
                   for (Index i = b; i < std::min(count, b + kSide); ++i)
                     store(result + (top + i) * n + left, square[i - b], Partial{static_cast<int>(width)});
                 }
               }
             });
  }
}

}  // namespace greedy::GREEDY_ISA
