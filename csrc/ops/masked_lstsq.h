// masked_lstsq: x = q z with z = argmin |y - A (q z)|^2 + ridge |z|^2, on the nonzero entries of q.
//
// Well conditioned atoms take the normal equations for x, in which the ridge is ridge / q^2. Those of a soft
// mask's tail join them by `WeakAtoms`. Otherwise, with C the selected columns times q, a ridge is solved by
// QR of C stacked on sqrt(ridge) I. Where C is wider than tall, C^H takes its place: z is then the top of
// the shortest t with [C, sqrt(ridge) I] t = y.
#pragma once

#include "math/qr.h"
#include "math/weak_atoms.h"
#include "ops/matrix_gradient.h"

namespace greedy::GREEDY_ISA {

// The mask (B or 1, N) is either `flags` or `mask`.
template <class F>
struct MaskedSystem : System<F> {
  explicit MaskedSystem(const Call& call)
      : System<F>(call),
        flags(call.size("mask_boolean") ? call.input<std::uint8_t>("mask") : nullptr),
        mask(flags ? nullptr : call.input<Real<F>>("mask")),
        mask_stride(call.size_or("mask_stride", 0)),
        max_support(call.size("max_support") ? call.size("max_support") : this->n),
        ridge(call.number("ridge")) {}

  // Lists the entries of signal b's mask that are not zero, nor below `least`, and returns their count.
  Index find_support(Index b, Position* support, Real<F> least = std::numeric_limits<Real<F>>::min()) const {
    if (flags) return find_flags(flags + b * mask_stride, this->n, support);
    const Real<F>* row = mask + b * mask_stride;
    return find_positions<Real<F>>(this->n, support, this->n, [=](Index j, auto extent) GREEDY_LAMBDA {
      return not_below(absolute(load(row + j, extent)), broadcast(least));
    });
  }

  const std::uint8_t* flags;
  const Real<F>* mask;
  Index mask_stride;
  Index max_support;
  double ridge;
};

template <class F>
class MaskedFit {
 public:
  using R = Real<F>;

  MaskedFit(const MaskedSystem<F>& in, const Matrix<F>& matrix, const Gram<F>* gram, R largest_squared_norm,
            int threads)
      : in_(in),
        matrix_(matrix),
        largest_squared_norm_(largest_squared_norm),
        damping_(static_cast<R>(std::sqrt(in.ridge))),
        normal_(matrix, gram, threads),
        weak_(matrix, damping_),
        support_(in.n + 64),
        kept_(in.n + in.m),
        scales_(in.n),
        penalties_(in.m),
        z_(in.n),
        v_(in.n),
        work_(in.n + in.m),
        short_(3, in.m) {
    residual().clear();
  }

  void forward(Index b, F* x) {
    find_support(b);
    const bool valid = solve_if_well_conditioned(in_.y(b), false) || solve(b, nullptr);
    if (!valid) return fill(x, in_.n, not_a_number<F>());
    fill_zeros(x, in_.n);
    for (Index i = 0; i < count_; ++i) x[support_[i]] = z_[i] * scales_[i];
  }

  // With v = (C^H C + ridge)^-1 (q grad) and t = C v, the gradient of y is t, that of q is
  // 2 ridge Re(conj(z) v) / q, and that of A is r (q v)^H - t x^H.
  void backward(Index b, const F* grad, F* grad_y, R* grad_mask, const OuterProducts<F>* grad_A) {
    const Vector<F> t = short_[0];
    const Vector<F> r = residual();
    find_support(b);
    const bool by_normal_equations =
        solve_if_well_conditioned(in_.y(b), true) && pull_back_normal_equations(grad, t);
    const bool valid = by_normal_equations || solve(b, grad);
    // A row past its bound is NaN whatever its input, so nothing flows back from it.
    const R filler = valid || count_ > in_.max_support ? 0 : kNaN<R>;
    if (grad_mask) fill(grad_mask, in_.n, filler);
    if (!valid) {
      count_ = 0;
      t.assign([=](Index) { return Pack<F>{} * filler; });
      r.clear();
    } else if (!by_normal_equations) {
      wide_ ? pull_back_wide(t, r) : pull_back_tall(grad, t, r);
    }
    t.write(grad_y);
    for (Index i = 0; grad_mask && i < count_; ++i) {
      grad_mask[support_[i]] = 2 * real_product(z_[i] * (damping_ / scales_[i]), v_[i] * damping_);
    }
    for (Index i = 0; grad_A && i < count_; ++i) {
      grad_A->add(r, support_[i], v_[i] * scales_[i]);
      grad_A->add(t, support_[i], z_[i] * -scales_[i]);
    }
  }

 private:
  static constexpr Index kMostFactorisedWhole = 48;

  Vector<F> residual() const { return short_[1]; }
  Vector<F> signal() const { return short_[2]; }

  void find_support(Index b) {
    strong_ = count_ = in_.find_support(b, support_);
    if (in_.flags) return fill(scales_.data(), count_, R(1));
    if (count_ > in_.max_support) return;
    const R* mask = in_.mask + b * in_.mask_stride;
    keep_significant(mask);
    put_strong_first(mask);
    for (Index i = 0; i < count_; ++i) scales_[i] = mask[support_[i]];
  }

  // Drops the long tail of a soft mask. An entry q changes x and every gradient by less than their rounding
  // error once it is below eps times both the largest entry q' and ridge / (q' |a|^2).
  void keep_significant(const R* mask) {
    double largest = 0;
    for (Index i = 0; i < count_; ++i) largest = larger<double>(largest, absolute(mask[support_[i]]));
    const double least = kEpsilon<R> / 4 * smaller(largest, in_.ridge / (largest * largest_squared_norm_));
    const Index found = std::exchange(count_, 0);
    for (Index i = 0; i < found; ++i) count_ += !(absolute(mask[support_[count_] = support_[i]]) < least);
    strong_ = count_;
  }

  // An atom is weak if |q a|^2 is under a sixteenth of the ridge. If that leaves a wide problem too many
  // strong ones, only the m / 3 of largest mask stay. The first atom always does, so that there is one.
  void put_strong_first(const R* mask) {
    if (count_ <= std::min(kMostFactorisedWhole, in_.m / 2)) return;
    R level = damping_ / (4 * square_root(largest_squared_norm_));
    Index above = 0;
    for (Index i = 0; i < count_; ++i) above += (scales_[above] = absolute(mask[support_[i]])) > level;
    if (count_ > in_.m && above > in_.m / 2) {
      R* last_weak = scales_ + above - 1 - in_.m / 3;
      std::nth_element(scales_.data(), last_weak, scales_ + above);
      level = *last_weak;
    }
    double squares = 0;
    for (Index i = 1; i < count_; ++i) {
      const double entry = absolute(mask[support_[i]]);
      squares += entry > level ? 0 : entry * entry;
    }
    if (!WeakAtoms<F>::pay(squares * largest_squared_norm_ / in_.ridge, in_.m)) return;
    strong_ = 1;
    for (Index i = 1; i < count_; ++i) {
      const Position atom = support_[i];
      absolute(mask[atom]) > level ? support_[strong_++] = atom : kept_[i - strong_] = atom;
    }
    std::copy_n(kept_.data(), count_ - strong_, support_ + strong_);
  }

  // Fills z by the normal equations, and if asked the residual. Returns false if they refuse the atoms.
  bool solve_if_well_conditioned(const F* y, bool wants_residual) {
    if (count_ == 0 || count_ > in_.max_support || strong_ > in_.m) return false;
    for (Index i = 0; i < strong_; ++i) penalties_[i] = (damping_ / scales_[i]) * (damping_ / scales_[i]);
    if (!normal_.factorise(support_, strong_, penalties_)) return false;
    signal().read(y);
    const R unit = signal().rescale();
    const Vector<F> x = normal_.fit(signal());
    if (!x.is_finite() || !signal().is_finite()) return false;
    if (wants_residual || strong_ < count_) normal_.subtract(signal().data(), residual());
    if (strong_ < count_) weak_.take(support_ + strong_, scales_ + strong_, count_ - strong_);
    return add_weak_atoms(x, nullptr, unit, z_, residual());
  }

  bool pull_back_normal_equations(const F* grad, Vector<F> t) {
    R unit = std::numeric_limits<R>::min();
    for (Index i = 0; i < count_; ++i) unit = larger(unit, magnitude(grad[support_[i]]));
    for (Index i = 0; i < count_; ++i) work_[i] = grad[support_[i]] * (1 / unit);
    const Vector<F> scaled_v = normal_.solve(work_);
    normal_.subtract(nullptr, t);
    const bool solved = add_weak_atoms(scaled_v, work_, unit, v_, t);
    t.scale(-1);
    return solved;
  }

  // Writes z for the whole support, from the solution x and the residual of the strong atoms alone. Those and
  // the `side` are in multiples of the `unit`, so that no square leaves the range of the type.
  bool add_weak_atoms(Vector<F> x, const F* side, R unit, F* z, Vector<F> residual) {
    x.write(z);
    if (strong_ < count_ && !weak_.join(normal_, side, z, residual)) return false;
    for (Index i = 0; i < count_; ++i) z[i] = z[i] * (i < strong_ ? 1 / scales_[i] : 1) * unit;
    residual.scale(unit);
    return true;
  }

  // Fills z. Returns false for a support past its bound, or input that is not finite.
  bool solve(Index b, const F* grad) {
    if (count_ > in_.max_support) return false;
    wide_ = in_.ridge > 0 && count_ > in_.m;
    const bool finite = wide_ ? solve_wide(in_.y(b), grad) : solve_tall(in_.y(b));
    return finite && qr_.columns_are_finite();
  }

  // The first damping row below this many rows. It starts a pack.
  static Index first_damping_row(Index rows) { return packs_for<F>(rows) * kWidth<F>; }

  bool solve_tall(const F* y) {
    const Index m = in_.m;
    qr_.reset(in_.ridge > 0 ? first_damping_row(m) + count_ : m, count_);
    qr_.residual().clear();
    Vector<F>(qr_.residual().data(), m).read(y);
    for (Index i = 0; i < count_; ++i) {
      const Vector<F> column = qr_.next_column();
      if (in_.ridge > 0) column.clear();
      matrix_.read_atom(support_[i], column);
      if (in_.ridge > 0) {
        column.scale(scales_[i]);
        column.set(first_damping_row(m) + i, from_real<F>(damping_));
      }
      if (qr_.append(in_.ridge > 0)) kept_[qr_.rank() - 1] = static_cast<Position>(i);
    }
    qr_.solve(qr_.rank(), work_);
    spread_kept(z_);
    return qr_.residual().is_finite();
  }

  void pull_back_tall(const F* grad, Vector<F> t, Vector<F> r) {
    for (Index i = 0; i < qr_.rank(); ++i) work_[i] = grad[support_[kept_[i]]] * scales_[kept_[i]];
    const Vector<F> stacked = zeros_like_a_column();
    qr_.pull_back(qr_.rank(), work_, stacked);
    spread_kept(v_);
    t.copy(stacked);
    r.copy(qr_.residual());
  }

  // Factorises C^H in place of C. In the backward pass, the factorisation's target is q grad.
  bool solve_wide(const F* y, const F* grad) {
    mark(Path::kWideRidge);
    qr_.reset(first_damping_row(count_) + in_.m, in_.m);
    qr_.residual().clear();
    for (Index i = 0; grad && i < count_; ++i) qr_.residual().set(i, grad[support_[i]] * scales_[i]);
    R zero = 0;
    for (Index row = 0; row < in_.m; ++row) {
      const Vector<F> column = qr_.next_column();
      column.clear();
      for (Index i = 0; i < count_; ++i)
        column.set(i, conjugate(matrix_.entry(row, support_[i])) * scales_[i]);
      column.set(first_damping_row(count_) + row, from_real<F>(damping_));
      if (qr_.append(true)) kept_[qr_.rank() - 1] = static_cast<Position>(row);
      zero += real_product(y[row] * R(0), y[row]);
    }
    for (Index i = 0; i < qr_.rank(); ++i) work_[i] = y[kept_[i]];
    const Vector<F> shortest = zeros_like_a_column();
    qr_.add_least_norm(qr_.rank(), work_, shortest);
    for (Index i = 0; i < count_; ++i) z_[i] = shortest.get(i);
    return zero == 0;
  }

  // The fit of q grad has the coefficients t and leaves ridge v on top. Below z lies r / sqrt(ridge).
  void pull_back_wide(Vector<F> t, Vector<F> r) {
    qr_.refine_residual();
    qr_.solve(qr_.rank(), work_);
    t.clear();
    for (Index i = 0; i < qr_.rank(); ++i) t.set(kept_[i], work_[i]);
    r.assign([&](Index p) { return stacked_[0][packs_for<F>(count_) + p] * damping_; });
    for (Index i = 0; i < count_; ++i) v_[i] = qr_.residual().get(i) * (1 / damping_) * (1 / damping_);
  }

  Vector<F> zeros_like_a_column() {
    stacked_.reshape(1, qr_.residual().size());
    stacked_[0].clear();
    return stacked_[0];
  }

  // Writes a value for each entry of the support: its coefficient in `work_` if its column was kept, else 0.
  void spread_kept(F* values) const {
    fill_zeros(values, count_);
    for (Index i = 0; i < qr_.rank(); ++i) values[kept_[i]] = work_[i];
  }

  const MaskedSystem<F>& in_;
  const Matrix<F>& matrix_;
  R largest_squared_norm_;  // among the columns of A
  R damping_;
  IncrementalQR<F> qr_;
  Index count_ = 0;   // the size of the support
  Index strong_ = 0;  // how many of its atoms, which come first, are not weak
  bool wide_ = false;
  NormalEquations<F> normal_;
  WeakAtoms<F> weak_;
  Buffer<Position> support_;
  Buffer<Position> kept_;
  Buffer<R> scales_;  // q on the support
  Buffer<R> penalties_;
  Buffer<F> z_;
  Buffer<F> v_;
  Buffer<F> work_;
  Vectors<F> stacked_;
  Vectors<F> short_;  // scratch of length m
};

// Calls body(fit, b, sum) for every signal, where `sum` is that of MatrixGradient::sum_over.
template <class F, class Body>
void for_each_masked_fit(const Call& call, const MaskedSystem<F>& in, Body body) {
  const MatrixGradient<F> grad_A(call);
  // The first signal's support stands for all. Most of a soft mask's entries are too small to count.
  constexpr Index kLeastSupport = 16;
  const Real<F> least = kEpsilon<Real<F>> * std::min(in.ridge, 1.0);
  const Index found = in.find_support(0, Buffer<Position>(in.n + 64), least);
  const Index size = std::max(found, kLeastSupport);
  const Index cost = in.n + size * std::min(size, in.m) * in.m;
  const bool by_gram = in.flags && found <= in.m &&
                       Gram<F>::cost(in.m, in.n, nullptr) < 0.3 * in.group_size * found * found * in.m;
  in.for_each_group(cost, [&](Index group, Matrix<F>& matrix, int threads) {
    if (by_gram) matrix.pack_rows(threads);
    if (by_gram || in.group_size * size > in.n / (in.flags ? 2 : 8)) matrix.pack_atoms(threads);
    std::optional<Gram<F>> gram;
    if (by_gram) gram.emplace(matrix, nullptr, threads);
    const Real<F> largest = in.mask ? matrix.largest_squared_norm() : 0;
    const int fit_threads = in.group_size == 1 ? threads : 1;
    grad_A.sum_over(group, in.group_size, cost, threads, 1, [&] {
      return [&, fit = MaskedFit<F>(in, matrix, gram ? &*gram : nullptr, largest, fit_threads)](
                 Index i, OuterProducts<F>* sum) mutable { body(fit, group * in.group_size + i, sum); };
    });
  });
}

template <class F>
void masked_lstsq(const Call& call) {
  const MaskedSystem<F> in(call);
  F* result = fresh_output<F>(call, "result", in.batch * in.n);
  for_each_masked_fit(
      call, in, [&](MaskedFit<F>& fit, Index b, OuterProducts<F>*) { fit.forward(b, result + b * in.n); });
}

template <class F>
void masked_lstsq_backward(const Call& call) {
  const MaskedSystem<F> in(call);
  const F* grad = call.input<F>("grad");
  F* grad_y = call.output<F>("grad_y");
  Real<F>* grad_mask = fresh_output<Real<F>>(call, "grad_mask", in.batch * in.n);
  for_each_masked_fit(call, in, [&](MaskedFit<F>& fit, Index b, OuterProducts<F>* grad_A) {
    fit.backward(b, grad + b * in.n, grad_y + b * in.m, grad_mask ? grad_mask + b * in.n : nullptr, grad_A);
  });
}

}  // namespace greedy::GREEDY_ISA
