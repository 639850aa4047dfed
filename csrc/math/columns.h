// Products with a few columns of a matrix, which are copied unless the matrix has packed its atoms.
#pragma once

#include "math/matrix.h"

namespace greedy::GREEDY_ISA {

// target = start - the sum of x_i rows[i]. A null `start` is 0.
template <class F>
GREEDY_APART void subtract_rows(Vector<F> target, const Pack<F>* start, const Pack<F>* const* rows,
                                Vector<F> x) {
  combine_rows(target, start, x.size(), [=](Index i) { return rows[i]; }, [=](Index i) { return -x.get(i); });
}

template <class F>
class Columns {
 public:
  GREEDY_COLD Columns(const Matrix<F>& matrix, Index most) : matrix_(matrix), columns_(most) {}

  // Makes these atoms the columns C.
  GREEDY_APART void use(const Position* atoms, Index count) {
    count_ = count;
    if (!matrix_.has_atoms()) copies_.reshape(count, matrix_.rows());
    for (Index i = 0; i < count; ++i) {
      if (!matrix_.has_atoms()) matrix_.read_atom(atoms[i], copies_[i]);
      columns_[i] = (matrix_.has_atoms() ? matrix_.atom(atoms[i]) : copies_[i]).data();
    }
  }

  Vector<F> operator[](Index i) const { return {columns_[i], matrix_.rows()}; }

  // target = start - C x. A null `start` is 0.
  void subtract(const Pack<F>* start, Vector<F> x, Vector<F> target) const {
    subtract_rows(target, start, columns_, x);
  }

  // output = C^H r, but for the padding of `output`.
  GREEDY_APART void correlate(Vector<F> r, Vector<F> output) const {
    dot_rows(
        count_, [columns = columns_.data()](Index i) { return columns[i]; }, r,
        [=](Index i, F value) { output.set(i, value); });
  }

 private:
  const Matrix<F>& matrix_;
  Buffer<Pack<F>*> columns_;
  Vectors<F> copies_;
  Index count_ = 0;
};

}  // namespace greedy::GREEDY_ISA
