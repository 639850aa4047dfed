// Products with a matrix for one thread's tile of signals. A sparse one is done at once, on its few atoms.
// A dense one waits for finish(), so that the whole tile shares one pass over the matrix.
#pragma once

#include "math/adjoints.h"
#include "math/subset.h"

namespace greedy::GREEDY_ISA {

template <class F>
class TileProducts {
 public:
  TileProducts(const Matrix<F>& matrix, int threads)
      : matrix_(matrix),
        threads_(threads),
        sparse_(matrix.columns() / (matrix.bytes() <= kCacheBytes ? 2 : 6)),
        live_(sparse_ + 64),
        adjoints_(matrix, threads) {}

  // Returns a Subset with room for as many atoms as are faster to multiply singly than by a dense product.
  Subset make_subset() const { return {matrix_.columns(), 2 * sparse_ / 3}; }

  // output = A^H r.
  void adjoint(Vector<F> r, Vector<F> output);

  // output = A x, for x real or in the field.
  template <class In>
  void apply(Vector<In> x, Vector<F> output);

  // The same two products, where the adjoint's `output` and x have entries only for a subset of the atoms.
  void adjoint(const Subset& atoms, Vector<F> r, Vector<F> output);
  template <class In>
  void apply(const Subset& atoms, Vector<In> x, Vector<F> output);

  void finish();

 private:
  auto atoms_at(const Position* positions) const {
    const Panels<F> atoms = matrix_.atom_panels();
    return
        [=, first = atoms.data, stride = atoms.row_stride](Index i) { return first + positions[i] * stride; };
  }

  template <class In>
  void flush(std::vector<Product<In, F>>& waiting) {
    if (waiting.empty()) return;
    multiply(matrix_.atom_panels(), waiting.data(), waiting.size(), threads_);
    waiting.clear();
  }

  const Matrix<F>& matrix_;
  int threads_;
  Index sparse_;  // the most nonzeros for which single atoms beat the dense product
  Buffer<Position> live_;
  Adjoints<F> adjoints_;
  std::vector<Product<F, F>> applications_;
  std::vector<Product<Real<F>, F>> real_applications_;
};

template <class F>
void TileProducts<F>::adjoint(Vector<F> r, Vector<F> output) {
  adjoints_.add(r, output);
}

template <class F>
void TileProducts<F>::adjoint(const Subset& atoms, Vector<F> r, Vector<F> output) {
  if (atoms.whole()) return adjoint(r, output);
  output.clear_last_pack();
  dot_rows(atoms.size(), atoms_at(atoms.positions()), r, [=](Index i, F value) { output.set(i, value); });
}

template <class F>
template <class In>
void TileProducts<F>::apply(const Subset& atoms, Vector<In> x, Vector<F> output) {
  if (atoms.whole()) return apply(x, output);
  mark(Path::kSubsetProduct);
  combine_rows(output, nullptr, atoms.size(), atoms_at(atoms.positions()), [=](Index i) { return x.get(i); });
}

template <class F>
void TileProducts<F>::finish() {
  adjoints_.finish();
  flush(applications_);
  flush(real_applications_);
}

template <class F>
template <class In>
void TileProducts<F>::apply(Vector<In> x, Vector<F> output) {
  const Index count = x.find_nonzeros(live_, sparse_);
  const Position* live = live_;
  mark(count <= sparse_ ? Path::kSparseProduct : Path::kDenseProduct);
  if (count <= sparse_) {
    combine_rows(output, nullptr, count, atoms_at(live), [=](Index i) { return x.get(live[i]); });
  } else if constexpr (std::is_same_v<In, F>) {
    applications_.push_back({x, output});
  } else {
    real_applications_.push_back({x, output});
  }
}

GREEDY_SHARED_CLASS(TileProducts)
#define GREEDY_SHARED_APPLY(In, F)                                           \
  GREEDY_SHARED template void TileProducts<F>::apply(Vector<In>, Vector<F>); \
  GREEDY_SHARED template void TileProducts<F>::apply(const Subset&, Vector<In>, Vector<F>)
GREEDY_EACH_PRODUCT(GREEDY_SHARED_APPLY)

}  // namespace greedy::GREEDY_ISA
