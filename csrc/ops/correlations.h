// The sum behind a step of dictionary learning: X^H (Y - X W), of shape (N, m).
//
// W (N, m) holds the atoms as rows, Y (B, m) the signals, and X their sparse codes, as support and values (B,
// k). Only the first `lengths[b]` places of a code are read, and each holds an index in 0..N-1. Without `y`,
// Y is 0. With `observed` (B, m), the other entries of the residual Y - X W count as 0.
#pragma once

#include "math/vector.h"

namespace greedy::GREEDY_ISA {

// A thread takes a strip of the m columns at a time, and sums it in the signals' order. So threads change no
// rounding. It works on packed copies of the strip, which stay in its cache.
template <class F>
void correlations(const Call& call) {
  const Index n_signals = call.size("B");
  const Index k = call.size("k");
  const Index m = call.size("m");
  const Index n_atoms = call.size("N");
  const F* atoms = call.input<F>("atoms");
  const F* y = call.input<F>("y");
  const std::uint8_t* observed = call.input<std::uint8_t>("observed");
  const Index* lengths = call.input<Index>("lengths");
  const Index* supports = call.input<Index>("support");
  const F* all_values = call.input<F>("values");
  F* sums = call.output<F>("sums");
  constexpr Index kWidestStrip = 128;
  const Index span = std::min(kWidestStrip, kWidth<F> * ceil_div(packs_for<F>(m), call.threads));
  parallel(call.threads, ceil_div(m, span), n_signals * k * span, [&](Queue& queue) {
    for (Index strip; queue.next(strip);) {
      const Index first = strip * span;
      const Index width = std::min(span, m - first);
      const Vectors<F> own_atoms(n_atoms, width), own_sums(n_atoms, width), storage(1, width);
      const Vector<F> residual = storage[0];
      for (Index atom = 0; atom < n_atoms; ++atom) {
        own_atoms[atom].read(atoms + atom * m + first);
        own_sums[atom].clear();
      }
      for (Index b = 0; b < n_signals; ++b) {
        const Index* support = supports + b * k;
        const F* values = all_values + b * k;
        const Index length = std::min(lengths[b], k);
        if (length == 0) continue;
        if (y) residual.read(y + b * m + first);
        combine_rows(
            residual, y ? residual.data() : nullptr, length,
            [&](Index j) GREEDY_LAMBDA { return own_atoms[support[j]].data(); },
            [&](Index j) GREEDY_LAMBDA { return values[j] * Real<F>(-1); });
        for (Index i = 0; observed && i < width; ++i)
          residual.set(i, residual.get(i) * Real<F>(observed[b * m + first + i] != 0));
        for (Index j = 0; j < length; ++j) own_sums[support[j]].add(residual, conjugate(values[j]));
        checkpoint(2 * length * width);
      }
      for (Index atom = 0; atom < n_atoms; ++atom) own_sums[atom].write(sums + atom * m + first);
    }
  });
}

}  // namespace greedy::GREEDY_ISA
