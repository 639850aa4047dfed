// The lengths of the columns of A (G, m, N), which every solver needs for `normalize`.
#pragma once

#include "ops/system.h"

namespace greedy::GREEDY_ISA {

// Writes `lengths` (G, N), and to `extremes` the least and the greatest, which is NaN if any is not finite.
template <class F>
void column_lengths(const Call& call) {
  using R = Real<F>;
  constexpr Index kLines = 64;  // Rows are summed this many at a time, which keeps the rounding error small.
  const Index m = call.size("m");
  const Index n = call.size("N");
  const bool by_atom = call.size("A_transposed");
  const F* A = call.input<F>("A");
  R* lengths = call.output<R>("lengths");
  const Index band = by_atom ? std::min<Index>(n, 4096) : n;
  const Index bands = ceil_div(n, band);
  parallel(call.threads, call.size("G") * bands, m * band / 8, [&](Queue& queue) {
    const Vectors<R> storage(2, band);
    for (Index item; queue.next(item);) {
      const Index first = item / bands * n + item % bands * band;
      const Index width = std::min(band, n - item % bands * band);
      const Vector<R> total(storage[0].data(), width), part(storage[1].data(), width);
      total.clear();
      for (Index top = 0; top < m; top += by_atom ? m : kLines) {
        const Index height = by_atom ? m : std::min(kLines, m - top);
        Matrix<F>(A + first * m + top * n, height, width, by_atom ? Order::kByAtom : Order::kByRow)
            .squared_norms(nullptr, part);
        total.add(part, R(1));
      }
      total.assign([=](Index p) GREEDY_LAMBDA { return square_root(total[p]); });
      total.write(lengths + first);
    }
  });
  Vec<R> least = broadcast(kInfinity<R>), greatest{}, doubt{};
  for_each_vector<R>(call.size("G") * n, [&](Index j, auto extent) GREEDY_LAMBDA {
    const Vec<R> length = load(lengths + j, extent, lengths[0]);
    least = smaller(least, length);
    greatest = larger(greatest, length);
    doubt += length * 0;
  });
  call.output<double>("extremes")[0] = lane_min(least);
  call.output<double>("extremes")[1] = lane_max(greatest) + lane_sum(doubt);
}

}  // namespace greedy::GREEDY_ISA
