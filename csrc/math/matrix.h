// A measurement matrix, copied into the layouts that its products read fastest.
#pragma once

#include "math/product.h"

namespace greedy::GREEDY_ISA {

// About how much of the L2 cache one matrix can count on.
constexpr Index kCacheBytes = 1 << 19;

// Which lines of a matrix are contiguous in memory.
enum class Order { kByRow, kByAtom };

// Whether lines of this length in torch's layout are whole, aligned packs, and so need no copy.
template <class F>
bool lies_in_packs(const F* lines, Index length) {
  return !kIsComplex<F> && length % kWidth<F> == 0 && reinterpret_cast<Index>(lines) % kVectorBytes == 0;
}

template <class F>
class Matrix {
 public:
  using R = Real<F>;

  // `source` is m by n, and must outlive the Matrix.
  Matrix(const F* source, Index m, Index n, Order order) : source_(source), m_(m), n_(n), order_(order) {}

  Index rows() const { return m_; }
  Index columns() const { return n_; }
  Index bytes() const { return m_ * n_ * sizeof(F); }
  Order order() const { return order_; }
  // Returns row i of the source, or its atom i if the atoms are contiguous.
  const F* line(Index i) const { return source_ + i * line_length(); }
  Index line_length() const { return order_ == Order::kByRow ? n_ : m_; }
  F entry(Index i, Index j) const { return order_ == Order::kByRow ? line(i)[j] : line(j)[i]; }

  // Sums the squares of each column, over the rows where `mask` is 1, or over all rows if it is null.
  void squared_norms(const R* mask, Vector<R> sums) const;

  // Returns the largest squared norm of a column, or infinity if the matrix is not finite.
  R largest_squared_norm() const {
    const Vectors<R> storage(1, n_);
    const Vector<R> sums = storage[0];
    squared_norms(nullptr, sums);
    return sums.is_finite() ? *std::max_element(sums.reals(), sums.reals() + n_) : kInfinity<R>;
  }

  // Prepares adjoint_panels().
  void pack_rows(int threads);
  // Prepares atom() and atom_panels(), and speeds up read_atom().
  void pack_atoms(int threads);

  bool has_rows() const { return conjugate_rows_ != nullptr; }
  bool has_atoms() const { return first_atom_ != nullptr; }
  // The atom may be the caller's memory, so it must not be written.
  Vector<F> atom(Index j) const { return {first_atom_ + j * atom_stride_, m_}; }

  // Copies column j into the first packs of `target`.
  void read_atom(Index j, Vector<F> target) const;

  // The panels that multiply() takes to compute A^H r.
  Panels<F> adjoint_panels() const {
    return {conjugate_rows_, m_, packs_for<F>(n_), kPanelPacks<F>, m_ * kPanelPacks<F>};
  }
  // The panels that multiply() takes to compute A x.
  Panels<F> atom_panels() const { return {first_atom_, n_, packs_for<F>(m_), atom_stride_, kPanelPacks<F>}; }

 private:
  static constexpr Index kSide = kWidth<F>;
  static constexpr Index kPanel = kPanelPacks<F> * kSide;

  void read_across(Index first_line, Index first_entry, Pack<F>* square) const;
  void add_squared_rows(const R* mask, Vector<R> sums) const;
  void copy_panels(Index first, Index last);
  void transpose_panel(Index panel);
  void transpose_atoms(Index first, Index last);

  const F* source_;
  Index m_;
  Index n_;
  Order order_;
  Buffer<Pack<F>> conjugate_rows_;
  Vectors<F> atoms_;
  Pack<F>* first_atom_ = nullptr;  // in `atoms_`, or in the source
  Index atom_stride_ = 0;
};

template <class F>
void Matrix<F>::squared_norms(const R* mask, Vector<R> sums) const {
  sums.clear();
  if (order_ == Order::kByRow) return add_squared_rows(mask, sums);
  for (Index j = 0; j < n_; ++j) {
    Vec<R> sum{};
    for_each_vector<R>(m_, [&, atom = line(j)](Index i, auto extent) GREEDY_LAMBDA {
      const Pack<F> entries = load(atom + i, extent);
      sum += real_product(entries, mask ? entries * load(mask + i, extent) : entries);
    });
    sums.set(j, lane_sum(sum));
  }
}

// The observed rows are listed first, since a branch on a random mask would often be mispredicted.
template <class F>
void Matrix<F>::add_squared_rows(const R* mask, Vector<R> sums) const {
  const Buffer<const F*> rows(m_);
  Index count = 0;
  for (Index i = 0; i < m_; ++i) {
    rows[count] = source_ + i * n_;
    count += mask == nullptr || mask[i] > 0;
  }
  for_each_block<2>(count, [&](Index first, auto size) GREEDY_LAMBDA {
    const F* pair[2] = {rows[first], rows[first + size - 1]};
    Vec<R>* sum = sums.data();
    for_each_vector<R>(n_, [&](Index j, auto extent) GREEDY_LAMBDA {
      Vec<R> total = *sum;
      GREEDY_UNROLL for (int i = 0; i < size.value; ++i) {
        const Pack<F> entries = load(pair[i] + j, extent);
        total += real_product(entries, entries);
      }
      *sum++ = total;
    });
  });
}

template <class F>
void Matrix<F>::pack_rows(int threads) {
  constexpr Index kPanelsAtOnce = 8;  // reading a longer run of each row spares the TLB
  const Index panels = ceil_div(n_, kPanel);
  conjugate_rows_.reserve(panels * m_ * kPanelPacks<F>);
  parallel(threads, ceil_div(panels, kPanelsAtOnce), m_ * kPanel * kPanelsAtOnce, [&](Queue& queue) {
    for (Index part; queue.next(part);) {
      const Index first = part * kPanelsAtOnce;
      const Index last = std::min(panels, first + kPanelsAtOnce);
      if (order_ == Order::kByRow) {
        copy_panels(first, last);
      } else {
        for (Index panel = first; panel < last; ++panel) transpose_panel(panel);
      }
    }
  });
}

template <class F>
void Matrix<F>::pack_atoms(int threads) {
  constexpr Index kBand = 64;
  if (order_ == Order::kByAtom && lies_in_packs(source_, m_)) {
    first_atom_ = reinterpret_cast<Pack<F>*>(const_cast<F*>(source_));
    atom_stride_ = packs_for<F>(m_);
    return;
  }
  atoms_.reshape(n_, m_);
  parallel(threads, ceil_div(n_, kBand), kBand * m_, [&](Queue& queue) {
    for (Index band; queue.next(band);) {
      const Index last = std::min(n_, (band + 1) * kBand);
      if (order_ == Order::kByRow) {
        transpose_atoms(band * kBand, last);
      } else {
        for (Index j = band * kBand; j < last; ++j) atoms_[j].read(line(j));
      }
    }
  });
  first_atom_ = atoms_[0].data();
  atom_stride_ = atoms_.stride();
}

// Pack i of the square gets entry first_entry + i of each line from first_line on, and zeros past the edge.
template <class F>
void Matrix<F>::read_across(Index first_line, Index first_entry, Pack<F>* square) const {
  const Index lines = order_ == Order::kByRow ? m_ : n_;
  const Partial width{static_cast<int>(std::min(kSide, line_length() - first_entry))};
  for (Index i = 0; i < kSide; ++i) {
    square[i] = first_line + i < lines ? load(line(first_line + i) + first_entry, width) : Pack<F>{};
  }
  transpose_packs<F>(square);
}

template <class F>
void Matrix<F>::copy_panels(Index first, Index last) {
  for (Index i = 0; i < m_; ++i) {
    for (Index panel = first; panel < last; ++panel) {
      Pack<F>* target = conjugate_rows_.data() + (panel * m_ + i) * kPanelPacks<F>;
      const F* row = source_ + i * n_ + panel * kPanel;
      for_each_vector<R>(std::min(kPanel, n_ - panel * kPanel), [&](Index j, auto extent) GREEDY_LAMBDA {
        *target++ = conjugate(load(row + j, extent));
      });
    }
  }
}

template <class F>
void Matrix<F>::transpose_panel(Index panel) {
  Pack<F> square[kSide];
  for (Index p = 0; p < kPanelPacks<F>; ++p) {
    Pack<F>* target = conjugate_rows_.data() + panel * m_ * kPanelPacks<F> + p;
    for (Index top = 0; top < m_; top += kSide) {
      read_across(panel * kPanel + p * kSide, top, square);
      for (Index i = top; i < std::min(m_, top + kSide); ++i)
        target[i * kPanelPacks<F>] = conjugate(square[i - top]);
    }
  }
}

template <class F>
void Matrix<F>::transpose_atoms(Index first, Index last) {
  Pack<F> square[kSide];
  for (Index top = 0; top < m_; top += kSide) {
    for (Index left = first; left < last; left += kSide) {
      read_across(top, left, square);
      for (Index j = left; j < std::min(last, left + kSide); ++j) atoms_[j][top / kSide] = square[j - left];
    }
  }
}

template <class F>
void Matrix<F>::read_atom(Index j, Vector<F> target) const {
  const Vector<F> column(target.data(), m_);
  if (has_atoms()) return column.copy(atom(j));
  if (order_ == Order::kByAtom) return column.read(line(j));
  column.clear_last_pack();
  for (Index i = 0; i < m_; ++i) column.set(i, source_[i * n_ + j]);
}

GREEDY_SHARED_CLASS(Matrix)

}  // namespace greedy::GREEDY_ISA
