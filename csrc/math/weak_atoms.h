// Adds to a ridge fit the weak atoms: those whose mask q is too small to outweigh the ridge by much.
//
// A soft mask has thousands of them, which would take long to factorise. With C their columns times
// q / sqrt(ridge), the unknown w = sqrt(ridge) z has the matrix I + C^H P C, where P gives the residual of a
// fit on the strong atoms. That is near I, so conjugate gradients converge in a few steps.
#pragma once

#include "math/columns.h"
#include "math/normal_equations.h"

namespace greedy::GREEDY_ISA {

template <class F>
class WeakAtoms {
 public:
  using R = Real<F>;

  // `damping` is sqrt(ridge).
  WeakAtoms(const Matrix<F>& matrix, R damping)
      : m_(matrix.rows()), damping_(damping), columns_(matrix, matrix.columns()), images_(2, m_) {}

  // Whether the steps are likely to cost less than QR, if the squared Frobenius norm of C is this `energy`.
  // The estimate of their number was fitted to the masks of the soft pursuits.
  static bool pay(double energy, Index m) {
    return 3 + 3 * sizeof(R) * std::sqrt(energy / m) <= affordable_steps(m);
  }

  void take(const Position* atoms, const R* mask, Index count) {
    columns_.use(atoms, count);
    gains_.reshape(1, count);
    work_.reshape(5, count);
    gains().read(mask);
    gains().scale(1 / damping_);
    energy_ = 0;
    for (Index i = 0; i < count; ++i) energy_ += gains().get(i) * gains().get(i) * squared_norm(columns_[i]);
  }

  // Takes the coefficients x and the residual r of a solve on the strong atoms alone, and makes them those of
  // the solve on all. `side` is what the normal equations add to A^H y, strong atoms first, or null.
  // Writes the weak atoms' z after x. Returns false if they are too coherent for this method, or not finite.
  bool join(const NormalEquations<F>& strong, const F* side, F* x, Vector<F> r) const {
    mark(Path::kWeakAtoms);
    const Vector<F> w = work_[0], descent = work_[1], direction = work_[2], scaled = work_[3],
                    pull = work_[4];
    const Vector<F> image = images_[0], projected = images_[1];
    const Index n_strong = strong.size();
    for (const Vector<F>& vector : {w, descent, direction, pull}) vector.clear();
    if (side) pull.read(side + n_strong);
    pull.assign([&](Index p) { return pull[p] * gains()[p]; });
    const R pull_energy = squared_norm(pull);

    R slope = kInfinity<R>;
    for (Index step = 0;; ++step) {
      strong.refine(x, side, r);  // Rounding within their span would swamp a small residual.
      columns_.correlate(r, descent);
      descent.assign([&](Index p) { return descent[p] * gains()[p] + pull[p] - w[p]; });
      const R last_slope = std::exchange(slope, squared_norm(descent));
      const R terms = energy_ * squared_norm(r) / 4 + 4 * (pull_energy + squared_norm(w));
      if (terms < kNegligible<R> / kEpsilon<R>) return false;  // squares would underflow before the end
      if (slope <= kEpsilon<R> * kEpsilon<R> * terms) break;   // the descent is their rounding error
      direction.assign([&](Index p) { return add_product(descent[p], direction[p], slope / last_slope); });
      scaled.assign([&](Index p) { return -direction[p] * gains()[p]; });
      columns_.subtract(nullptr, scaled, image);
      const Vector<F> displaced = strong.fit(image);
      strong.subtract(image.data(), projected);
      const R curvature = real_dot(image, projected) + squared_norm(direction);
      if (!(squared_norm(image) < kMostCancellation * curvature) || step > 2 * affordable_steps(m_))
        return false;
      const R length = slope / curvature;
      w.add(direction, length);
      r.add(projected, -length);
      for (Index i = 0; i < n_strong; ++i) x[i] = x[i] - displaced.get(i) * length;
      checkpoint(m_ * w.size());
    }
    w.scale(1 / damping_);
    w.write(x + n_strong);
    return slope < kInfinity<R>;
  }

 private:
  // The factor by which the strong atoms may lower the energy of a direction's image.
  static constexpr R kMostCancellation = 256;

  // QR of a wide problem costs about as much as m steps, and a backward pass takes two solves.
  static Index affordable_steps(Index m) { return 4 + m / 2; }
  Vector<R> gains() const { return gains_[0]; }

  Index m_;
  R damping_;
  Columns<F> columns_;
  Vectors<F> images_;
  Vectors<R> gains_;  // q / sqrt(ridge)
  Vectors<F> work_;
  R energy_ = 0;  // the squared Frobenius norm of C
};

}  // namespace greedy::GREEDY_ISA
