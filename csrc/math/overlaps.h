// A list of atoms and their inner products. What a list shares with the one before it is not computed again.
#pragma once

#include "math/gram.h"

namespace greedy::GREEDY_ISA {

template <class F>
class Overlaps {
 public:
  // The matrix must lie by rows, or have packed atoms. `gram` may be null. The `threads` share the work of a
  // long list.
  Overlaps(const Matrix<F>& matrix, const Gram<F>* gram, int threads)
      : matrix_(matrix), gram_(gram), threads_(threads) {}

  // Makes these atoms, which must be in increasing order, the list.
  void take(const Position* atoms, Index size);

  Index size() const { return list_.size; }
  const Position* atoms() const { return list_.atoms; }
  // The inner products of atoms 0..n of the list with its atom n.
  Vector<F> column(Index n) const { return {list_.columns[n].data(), n + 1}; }
  // Atom n of the list.
  Vector<F> entry(Index n) const {
    return matrix_.has_atoms() ? matrix_.atom(list_.atoms[n]) : list_.copies[n];
  }
  // Column j of the matrix. If that is neither packed nor in the list, another of the list takes its place.
  Vector<F> atom(Position j) const {
    if (matrix_.has_atoms()) return matrix_.atom(j);
    const Position* first = list_.atoms;
    return list_.copies[std::lower_bound(first, first + size() - 1, j) - first];
  }

 private:
  // A block of kLeft by kRight inner products is summed in registers, over runs of kRun packs. One run of a
  // band of atoms stays in the L2 cache while all earlier atoms pass by.
  static constexpr int kLeft = 4 / kParts<F>;
  static constexpr int kRight = kRegisters / 4 - 2;
  static constexpr Index kRun = 8192 / sizeof(Pack<F>);
  static constexpr Index kBand = 24;
  static constexpr Index kMostDirectPacks = 512;  // a list of so few does not repay blocks

  struct List {
    Buffer<Position> atoms;
    Vectors<F> columns;
    Vectors<F> copies;  // of the atoms, if the matrix has not packed them
    Index size = 0;
  };

  void find_directly() const;
  void keep_known();
  void gather_new() const;
  void multiply_new() const;
  void multiply_block(Index left, Index right, Index first_pack) const;

  const Matrix<F>& matrix_;
  const Gram<F>* gram_;
  int threads_;
  List list_;
  List previous_;
  Buffer<Position> order_;   // places in the list: first of the `known_` atoms, then of the new ones
  Buffer<Position> before_;  // the place of each known atom in the previous list
  Index known_ = 0;
};

template <class F>
void Overlaps<F>::take(const Position* atoms, Index size) {
  const bool directly =
      gram_ || (matrix_.has_atoms() && size * packs_for<F>(matrix_.rows()) <= kMostDirectPacks);
  if (!directly) std::swap(list_, previous_);
  list_.size = size;
  list_.atoms.reserve(size);
  list_.columns.reshape(size, size);
  std::copy_n(atoms, size, list_.atoms.data());
  if (directly) return find_directly();
  if (!matrix_.has_atoms()) list_.copies.reshape(size, matrix_.rows());
  fill_zeros(list_.columns[0].data(), size * list_.columns.stride());
  keep_known();
  if (!matrix_.has_atoms()) gather_new();
  multiply_new();
}

// Reads the inner products from the Gram matrix, or computes them one column at a time.
template <class F>
void Overlaps<F>::find_directly() const {
  const Position* atoms = list_.atoms;
  const auto packs_of = [=, &matrix = matrix_](Index i) { return matrix.atom(atoms[i]).data(); };
  for (Index n = 0, count = size(); n < count; ++n) {
    const Vector<F> target = column(n);
    target.clear_last_pack();
    if (gram_) {
      const Vector<F> row(gram_->row(atoms[n]), matrix_.columns());
      for (Index i = 0; i <= n; ++i) target.set(i, row.get(atoms[i]));
    } else {
      dot_rows(n + 1, packs_of, entry(n), [=](Index i, F value) GREEDY_LAMBDA { target.set(i, value); });
    }
  }
}

// Fills `order_`, and copies what the previous list holds of the known atoms.
template <class F>
void Overlaps<F>::keep_known() {
  order_.reserve(size());
  before_.reserve(size());
  known_ = 0;
  for (Index n = 0, old = 0, last_new = size(); n < size(); ++n) {
    while (old < previous_.size && previous_.atoms[old] < list_.atoms[n]) ++old;
    const bool is_known = old < previous_.size && previous_.atoms[old] == list_.atoms[n];
    if (is_known) before_[known_] = static_cast<Position>(old);
    order_[is_known ? known_++ : --last_new] = static_cast<Position>(n);
  }
  std::reverse(order_ + known_, order_ + size());
  for (Index n = 0; n < known_; ++n) {
    const Vector<F> source = previous_.columns[before_[n]];
    const Vector<F> target = column(order_[n]);
    for (Index i = 0; i <= n; ++i) target.set(order_[i], source.get(before_[i]));
    if (!matrix_.has_atoms()) list_.copies[order_[n]].copy(previous_.copies[before_[n]]);
  }
}

// Copies the new atoms a pack of rows at a time, so that the matrix is read in its own order.
template <class F>
void Overlaps<F>::gather_new() const {
  const Index m = matrix_.rows();
  parallel(threads_, packs_for<F>(m), 4 * kWidth<F> * (size() - known_), [&](Queue& queue) {
    for (Index p; queue.next(p);) {
      for (Index n = known_; n < size(); ++n) list_.copies[order_[n]][p] = Pack<F>{};
      for (Index i = p * kWidth<F>; i < std::min(m, (p + 1) * kWidth<F>); ++i) {
        const F* row = matrix_.line(i);
        const F* ahead = matrix_.line(std::min(i + 1, m - 1));
        for (Index n = known_; n < size(); ++n) {
          const Position place = order_[n], atom = list_.atoms[place];
          __builtin_prefetch(ahead + atom, 0, 2);
          list_.copies[place].set(i, row[atom]);
        }
      }
    }
  });
}

template <class F>
void Overlaps<F>::multiply_new() const {
  const Index packs = packs_for<F>(matrix_.rows());
  parallel(threads_, ceil_div(size() - known_, kBand), kBand * size() * packs / 2, [&](Queue& queue) {
    for (Index band; queue.next(band);) {
      const Index first = known_ + band * kBand;
      const Index last = std::min(size(), first + kBand);
      for (Index pack = 0; pack < packs; pack += kRun) {
        for (Index left = 0; left < last; left += kLeft) {
          for (Index right = first; right < last; right += kRight) {
            if (left < right + kRight) multiply_block(left, right, pack);
          }
        }
      }
    }
  });
}

// Adds one run's part of a block of inner products. `left` and `right` count in `order_`.
template <class F>
void Overlaps<F>::multiply_block(Index left, Index right, Index first_pack) const {
  const auto packs_of = [&](Index n) { return entry(order_[std::min(n, size() - 1)]).data(); };
  const Pack<F>* lefts[kLeft];
  const Pack<F>* rights[kRight];
  Pack<F> sums[kRight][kLeft];
  GREEDY_UNROLL for (int l = 0; l < kLeft; ++l) lefts[l] = packs_of(left + l);
  GREEDY_UNROLL for (int r = 0; r < kRight; ++r) {
    rights[r] = packs_of(right + r);
    GREEDY_UNROLL for (int l = 0; l < kLeft; ++l) sums[r][l] = Pack<F>{};
  }
  const Index last_pack = std::min(packs_for<F>(matrix_.rows()), first_pack + kRun);
  for (Index p = first_pack; p < last_pack; ++p) {
    GREEDY_UNROLL for (int r = 0; r < kRight; ++r) {
      GREEDY_UNROLL for (int l = 0; l < kLeft; ++l) {
        sums[r][l] = add_product(sums[r][l], conjugate(lefts[l][p]), rights[r][p]);
      }
    }
  }
  F dots[kRight][kLeft];
  GREEDY_UNROLL for (int r = 0; r < kRight; ++r) {
    four_lane_sums(reinterpret_cast<const Vec<Real<F>>*>(sums[r]), reinterpret_cast<Real<F>*>(dots[r]));
  }
  for (Index r = right; r < std::min(size(), right + kRight); ++r) {
    for (Index l = left; l < std::min(r + 1, left + kLeft); ++l) {
      const F dot = dots[r - right][l - left];
      const auto [i, n] = std::minmax(order_[l], order_[r]);
      column(n).set(i, column(n).get(i) + (order_[l] <= order_[r] ? dot : conjugate(dot)));
    }
  }
}

GREEDY_SHARED_CLASS(Overlaps)

}  // namespace greedy::GREEDY_ISA
