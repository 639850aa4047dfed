// A measurement matrix, copied into the layouts that its products read fastest.
#pragma once

#include "math/product.h"

namespace greedy::GREEDY_ISA {

// About how much of the L2 cache one matrix can count on.
constexpr Index kCacheBytes = 1 << 19;

template <class F>
class Matrix {
 public:
  // `source` is m by n in torch's layout, and must outlive this.
  Matrix(const F* source, Index m, Index n) : source_(source), m_(m), n_(n) {}

  Index rows() const { return m_; }
  Index columns() const { return n_; }
  Index bytes() const { return m_ * n_ * sizeof(F); }
  F entry(Index i, Index j) const { return source_[i * n_ + j]; }

  // Of a column; infinite if the matrix is not finite.
  Real<F> largest_squared_norm() const {
    const Vectors<Real<F>> storage(1, n_);
    const Vector<Real<F>> sums = storage[0];
    sums.clear();
    for (Index i = 0; i < m_; ++i) {
      for_each_vector<Real<F>>(n_, [&](Index j, auto extent) GREEDY_LAMBDA {
        const Pack<F> entries = load(source_ + i * n_ + j, extent);
        sums[j / kWidth<F>] += real_product(entries, entries);
      });
    }
    return sums.is_finite() ? *std::max_element(sums.reals(), sums.reals() + n_) : kInfinity<Real<F>>;
  }

  // Prepares adjoint_panels().
  void pack_rows(int threads) {
    constexpr Index kPanel = kPanelPacks<F> * kWidth<F>;
    constexpr Index kPanelsAtOnce = 8;  // reading a longer run of each row spares the TLB
    const Index panels = ceil_div(n_, kPanel);
    conjugate_rows_.reserve(panels * m_ * kPanelPacks<F>);
    parallel(threads, ceil_div(panels, kPanelsAtOnce), m_ * kPanel * kPanelsAtOnce, [&](Queue& queue) {
      for (Index part; queue.next(part);) {
        const Index last = std::min(panels, (part + 1) * kPanelsAtOnce);
        for (Index i = 0; i < m_; ++i) {
          for (Index panel = part * kPanelsAtOnce; panel < last; ++panel) {
            Pack<F>* target = conjugate_rows_.data() + (panel * m_ + i) * kPanelPacks<F>;
            const F* row = source_ + i * n_ + panel * kPanel;
            for_each_vector<Real<F>>(std::min(kPanel, n_ - panel * kPanel),
                                     [&](Index j, auto extent)
                                         GREEDY_LAMBDA { *target++ = conjugate(load(row + j, extent)); });
          }
        }
      }
    });
  }

  // Prepares atom() and atom_panels(), and speeds up read_atom().
  void pack_atoms(int threads) {
    constexpr Index kSide = kWidth<F>;
    constexpr Index kBand = 64;
    atoms_.reshape(n_, m_);
    parallel(threads, ceil_div(n_, kBand), kBand * m_, [&](Queue& queue) {
      Pack<F> square[kSide];
      for (Index band; queue.next(band);) {
        for (Index top = 0; top < m_; top += kSide) {
          for (Index left = band * kBand; left < std::min(n_, (band + 1) * kBand); left += kSide) {
            const Partial width{static_cast<int>(std::min(kSide, n_ - left))};
            for (Index i = 0; i < kSide; ++i) {
              square[i] = top + i < m_ ? load(source_ + (top + i) * n_ + left, width) : Pack<F>{};
            }
            transpose_packs<F>(square);
            for (Index j = 0; j < width.count; ++j) atoms_[left + j][top / kSide] = square[j];
          }
        }
      }
    });
    has_atoms_ = true;
  }

  bool has_atoms() const { return has_atoms_; }
  Vector<F> atom(Index j) const { return atoms_[j]; }

  // Copies column j into the first packs of `target`.
  void read_atom(Index j, Vector<F> target) const {
    const Vector<F> column(target.data(), m_);
    if (has_atoms_) return column.copy(atoms_[j]);
    column[column.packs() - 1] = Pack<F>{};
    for (Index i = 0; i < m_; ++i) column.set(i, entry(i, j));
  }

  // For A^H r.
  Panels<F> adjoint_panels() const {
    return {conjugate_rows_, m_, packs_for<F>(n_), kPanelPacks<F>, m_ * kPanelPacks<F>};
  }
  // For A x.
  Panels<F> atom_panels() const {
    return {atoms_[0].data(), n_, packs_for<F>(m_), atoms_.stride(), kPanelPacks<F>};
  }

 private:
  const F* source_;
  Index m_;
  Index n_;
  Buffer<Pack<F>> conjugate_rows_;
  Vectors<F> atoms_;
  bool has_atoms_ = false;
};

// Products with a matrix for one thread's tile of signals. A sparse one is done at once, on its few atoms.
// A dense one waits for finish(), so that the whole tile shares one pass over the matrix.
template <class F>
class TileProducts {
 public:
  TileProducts(const Matrix<F>& matrix, int threads)
      : matrix_(matrix),
        threads_(threads),
        sparse_(matrix.columns() / (matrix.bytes() <= kCacheBytes ? 2 : 6)),
        live_(sparse_ + 64) {}

  // output = A^H r.
  void adjoint(Vector<F> r, Vector<F> output) { adjoints_.push_back({r, output}); }

  // The same where `wanted` is not zero. The other entries are that or zero.
  void adjoint_where(Vector<Real<F>> wanted, Vector<F> r, Vector<F> output) {
    const Index count = wanted.find_nonzeros(live_, sparse_);
    if (3 * count > 2 * sparse_) return adjoint(r, output);
    output.clear();
    const Position* live = live_;
    dot_rows(count, live_atoms(), r, [=](Index i, F value) { output.set(live[i], value); });
  }

  // output = A x, for x real or in the field.
  template <class In>
  void apply(Vector<In> x, Vector<F> output) {
    const Index count = x.find_nonzeros(live_, sparse_);
    const Position* live = live_;
    mark(count <= sparse_ ? Path::kSparseProduct : Path::kDenseProduct);
    if (count <= sparse_) {
      combine_rows(output, nullptr, count, live_atoms(), [=](Index i) { return x.get(live[i]); });
    } else if constexpr (std::is_same_v<In, F>) {
      applications_.push_back({x, output});
    } else {
      real_applications_.push_back({x, output});
    }
  }

  void finish() {
    flush(adjoints_, &Matrix<F>::adjoint_panels);
    flush(applications_, &Matrix<F>::atom_panels);
    flush(real_applications_, &Matrix<F>::atom_panels);
  }

 private:
  auto live_atoms() const {
    const Panels<F> atoms = matrix_.atom_panels();
    return [first = atoms.data, stride = atoms.row_stride, live = live_.data()](Index i) {
      return first + live[i] * stride;
    };
  }

  template <class In>
  void flush(std::vector<Product<In, F>>& waiting, Panels<F> (Matrix<F>::*panels)() const) {
    if (waiting.empty()) return;
    multiply((matrix_.*panels)(), waiting.data(), waiting.size(), threads_);
    waiting.clear();
  }

  const Matrix<F>& matrix_;
  int threads_;
  Index sparse_;  // the most nonzeros for which single atoms beat the dense product
  Buffer<Position> live_;
  std::vector<Product<F, F>> adjoints_;
  std::vector<Product<F, F>> applications_;
  std::vector<Product<Real<F>, F>> real_applications_;
};

}  // namespace greedy::GREEDY_ISA
