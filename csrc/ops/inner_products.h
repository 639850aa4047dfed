// The inner products of a tall matrix's columns, summed in double precision over blocks of its rows.
#pragma once

#include "ops/system.h"

namespace greedy::GREEDY_ISA {

// Adds a_i^H a_j to entry (j, i) of `sums`, at least for each i <= j.
template <class F>
void add_gram(Matrix<F>& matrix, F* sums, int threads) {
  constexpr Index kBand = 24;  // the rows of the sums that a thread computes together
  const Index n = matrix.columns();
  matrix.pack_rows(threads);
  matrix.pack_atoms(threads);
  parallel(threads, ceil_div(n, kBand), kBand * n * matrix.rows() / 32, [&](Queue& queue) {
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

// Copies `count` entries that lie `stride` apart, in double precision.
template <class F, class Wide>
void widen(const F* source, Index stride, Index count, Wide* target) {
  if constexpr (kIsComplex<F>) {
    for (Index j = 0; j < count; ++j) target[j] = {source[j * stride].re, source[j * stride].im};
  } else if (stride == 1) {
    std::copy_n(source, count, target);
  } else {
    for (Index j = 0; j < count; ++j) target[j] = source[j * stride];
  }
}

// `add_gram` for the columns of `A` (G, m, N), of any strides, followed by those of `signals` (G, m, L).
// All blocks share their buffers: fresh pages for each would take longer than its products.
template <class F>
void inner_products(const Call& call) {
  using Wide = std::conditional_t<kIsComplex<F>, Complex<double>, double>;
  constexpr Index kBlockEntries = 1 << 18;
  constexpr Index kLeastBlockRows = 512;
  constexpr Index kRowsAtOnce = 32;
  const Index m = call.size("m");
  const Index atoms = call.size("N");
  const Index signals = call.size("L");
  const Index n = atoms + signals;
  const Index row_stride = call.size("row_stride");
  const Index atom_stride = call.size("atom_stride");
  const Index height = ceil_div(m, ceil_div(m, std::max(kBlockEntries / n, kLeastBlockRows)));
  const Buffer<Wide> block(height * n);
  Matrix<Wide> matrix(block, height, n, Order::kByRow);
  for (Index group = 0; group < call.size("G"); ++group) {
    const F* A = call.input<F>("A") + group * call.size("group_stride");
    const F* y = signals ? call.input<F>("signals") + group * m * signals : nullptr;
    for (Index top = 0; top < m; top += height) {
      const Index rows = std::min(height, m - top);
      parallel(call.threads, ceil_div(rows, kRowsAtOnce), kRowsAtOnce * n, [&](Queue& queue) {
        for (Index part; queue.next(part);) {
          for (Index i = part * kRowsAtOnce; i < std::min(rows, (part + 1) * kRowsAtOnce); ++i) {
            widen(A + (top + i) * row_stride, atom_stride, atoms, block + i * n);
            widen(y + (top + i) * signals, 1, signals, block + i * n + atoms);
          }
        }
      });
      std::fill(block + rows * n, block + height * n, Wide{});
      add_gram(matrix, call.output<Wide>("sums") + group * n * n, call.threads);
    }
  }
}

}  // namespace greedy::GREEDY_ISA
