// support_fit: least squares on the atoms that a support (B, k) names, for its last `kept` prefixes.
//
// Modified Gram-Schmidt runs on the stacked vectors (atom i; unit vector i), and on (y; 0). The lower part
// of a vector thus says how its upper part is made of the atoms. Column j becomes (q_j; v_j) with
// q_j = A v_j, and once the first n columns are projected out, the signal is (r_n; -x_n): the residual
// and the fit of those n atoms.
#pragma once

#include "ops/matrix_gradient.h"

namespace greedy::GREEDY_ISA {

template <class F>
struct SupportSystem : System<F> {
  GREEDY_COLD explicit SupportSystem(const Call& call)
      : System<F>(call, call.size("A_transposed") ? Order::kByAtom : Order::kByRow),
        k(call.size("k")),
        kept(call.size("kept")),
        normalizes(call.size_or("normalize", 0)),
        support(call.input<Index>("support")),
        lengths(call.input<Index>("lengths")),
        observed(call.input<std::uint8_t>("observed")),
        observed_stride(call.size_or("observed_stride", 0)) {}

  Index signal_cost() const { return k * (k * this->m / 4 + 256); }

  // Calls body(group, matrix, threads) for each group, with the atoms packed if many are read.
  template <class Body>
  void for_each_matrix(Body body) const {
    this->for_each_group(signal_cost(), [&](Index group, Matrix<F>& matrix, int threads) {
      if (matrix.order() == Order::kByRow && 4 * this->group_size * k > this->n) matrix.pack_atoms(threads);
      body(group, matrix, threads);
    });
  }

  const Index k;
  const Index kept;
  const bool normalizes;               // only for matching pursuit
  const Index* const support;          // (B, k); an index out of range is skipped
  const Index* const lengths;          // (B): how many entries of the support count; negative if invalid
  const std::uint8_t* const observed;  // (B or 1, m), or null
  const Index observed_stride;
};

// One thread's factorisation of one signal at a time. The backward pass factorises again, and needs no tape.
template <class F>
class SupportFit {
 public:
  using R = Real<F>;

  SupportFit(const SupportSystem<F>& in, const Matrix<F>& matrix)
      : in_(in),
        matrix_(matrix),
        columns_(in.k + 1, packs_for<F>(in.m) * kWidth<F> + in.k),
        mask_(1, in.m),
        atom_norms_(in.k),
        inverse_norms_(in.k),
        overlaps_(in.k + 1) {}

  // Writes the kept fits (kept, k) of signal b.
  void forward(Index b, F* values) {
    const bool valid = factorise(b, [&](Index i) GREEDY_LAMBDA {
      const Pack<F>* negated = lower(signal()).data();
      for_each_vector<R>(in_.k, [&](Index j, auto extent) GREEDY_LAMBDA {
        store(values + i * in_.k + j, Pack<F>{} - *negated++, extent);
      });
    });
    if (!valid) fill(values, in_.kept * in_.k, not_a_number<F>());
  }

  // For the gradient g of a fit, let u = (A^H A)^-1 g and t = A u. That inverse is the sum of
  // v_j v_j^H / |q_j|^2 over the fit's columns. The gradient of y is t, and that of A is r u^H - t x^H.
  void backward(Index b, const F* grad, F* grad_y, const OuterProducts<F>* grad_A) {
    pairs_.reshape(2 * in_.kept, signal().size());  // (r; -x) and (t; u) for each kept fit
    const bool valid = factorise(b, [&](Index i) { pairs_[2 * i].copy(signal()); });
    const Vector<F> g = lower(signal()), sum = upper(signal());
    for (Index i = 0; i < in_.kept; ++i) {
      const Index size = std::min(count_, in_.k - in_.kept + i + 1);
      const Vector<F> pulled = pairs_[2 * i + 1];
      g.read(grad + i * in_.k);
      dot_rows(
          size, [&](Index j) { return lower(columns_[j]).data(); }, g,
          [&](Index j, F value) { overlaps_[j] = value * inverse_norms_[j]; });
      combine_rows(
          pulled, nullptr, size, [&](Index j) { return columns_[j].data(); },
          [&](Index j) { return overlaps_[j]; });
      i == 0 ? sum.copy(pulled) : sum.add(pulled, R(1));
    }
    valid ? sum.write(grad_y) : fill(grad_y, in_.m, not_a_number<F>());
    for (Index place = 0; grad_A && place < count_; ++place) {
      const Index atom = in_.support[b * in_.k + place];
      if (atom < 0 || atom >= in_.n) continue;
      // Each vector of a pair is weighted by the other's entry for the atom, which the earlier fits lack.
      const Index first = 2 * std::max<Index>(place - (in_.k - in_.kept), 0);
      combine_rows(
          grad_A->atom(atom), grad_A->atom(atom).data(), 2 * in_.kept - first,
          [&](Index i) { return pairs_[first + i].data(); },
          [&](Index i) { return conjugate(lower(pairs_[first + (i ^ 1)]).get(place)); });
    }
  }

 private:
  Vector<F> signal() const { return columns_[count_]; }
  Vector<F> upper(Vector<F> stacked) const { return {stacked.data(), in_.m}; }
  Vector<F> lower(Vector<F> stacked) const { return {stacked.data() + packs_for<F>(in_.m), in_.k}; }

  // Calls keep(i) when the signal holds kept fit i. Returns false for one that is invalid or not finite.
  template <class Keep>
  bool factorise(Index b, Keep keep) {
    const bool valid = read(b);
    for (Index j = 0; j < in_.k; ++j) {
      if (j < count_) project_out(j);
      if (j >= in_.k - in_.kept) keep(j - (in_.k - in_.kept));
    }
    checkpoint(in_.signal_cost());
    return valid && upper(signal()).is_finite();
  }

  // Fills the columns up to the last that is no padding, and the signal after them.
  bool read(Index b) {
    const Index* support = in_.support + b * in_.k;
    for (count_ = std::clamp<Index>(in_.lengths[b], 0, in_.k); count_ > 0 && support[count_ - 1] < 0;)
      --count_;
    bool valid = in_.lengths[b] >= 0;
    for (Index p = packs_for<F>(in_.m); p < signal().packs(); ++p) {
      for (Index j = 0; j <= count_; ++j) columns_[j][p] = Pack<F>{};
    }
    for (Index j = 0; j < count_; ++j) {
      const bool present = support[j] >= 0 && support[j] < in_.n;
      present ? matrix_.read_atom(support[j], columns_[j]) : upper(columns_[j]).clear();
      lower(columns_[j]).set(j, from_real<F>(1));
    }
    upper(signal()).read(in_.y(b));
    if (in_.observed) hide_unobserved(in_.observed + b * in_.observed_stride);
    for (Index j = 0; j < count_; ++j) {
      atom_norms_[j] = squared_norm(upper(columns_[j]));
      valid &= atom_norms_[j] < kInfinity<R>;
    }
    return valid;
  }

  void hide_unobserved(const std::uint8_t* observed) {
    const Vector<R> mask = mask_[0];
    mask.clear_last_pack();
    for (Index i = 0; i < in_.m; ++i) {
      mask.set(i, observed[i] != 0);
      if (!observed[i]) signal().set(i, F{});  // it may be NaN
    }
    for (Index j = 0; j < count_; ++j) {
      upper(columns_[j]).assign([&](Index p) GREEDY_LAMBDA { return columns_[j][p] * mask[p]; });
    }
  }

  // Projects column j out of all that follow, unless it is zero or depends on the earlier ones.
  void project_out(Index j) {
    constexpr int kBlock = 10 / kParts<F>;
    Pack<F>* const column = columns_[j].data();
    const Index stride = columns_.stride(), later = count_ - j;
    F* const overlaps = overlaps_;
    dot_rows(
        later + 1, [=](Index i) { return column + i * stride; }, upper(columns_[j]),
        [=](Index i, F value) GREEDY_LAMBDA { overlaps[i] = conjugate(value); });
    const R rest = real_part(overlaps[0]);
    const R inverse = inverse_norms_[j] = rest > kNoise<R> * kNoise<R> * atom_norms_[j] ? 1 / rest : 0;
    const Index packs = packs_for<F>(in_.m) + packs_for<F>(j + 1);  // v_j ends at entry j
    for_each_block<kBlock>(packs, [=](Index first, auto size) GREEDY_LAMBDA {
      Pack<F> held[kBlock];
      GREEDY_UNROLL for (int p = 0; p < size.value; ++p) held[p] = column[first + p] * -inverse;
      for (Index i = 1; i <= later; ++i) {
        Pack<F>* const target = column + i * stride + first;
        const F overlap = overlaps[i];
        GREEDY_UNROLL for (int p = 0; p < size.value; ++p) target[p] =
            add_product(target[p], held[p], overlap);
      }
    });
  }

  const SupportSystem<F>& in_;
  const Matrix<F>& matrix_;
  Vectors<F> columns_;  // each (q_j; v_j), and then the signal
  Vectors<F> pairs_;
  Vectors<R> mask_;
  Buffer<R> atom_norms_;     // |a_j|^2
  Buffer<R> inverse_norms_;  // 1 / |q_j|^2, or 0 for a dropped column
  Buffer<F> overlaps_;
  Index count_ = 0;
};

// `Fit` turns a signal's support into its values. Matching pursuit has its own.
template <class F, class Fit = SupportFit<F>>
void support_fit(const Call& call) {
  const SupportSystem<F> in(call);
  const Index size = in.kept * in.k;
  F* result = fresh_output<F>(call, "result", in.batch * size);
  in.for_each_matrix([&](Index group, const Matrix<F>& matrix, int threads) {
    const Index first = group * in.group_size;
    parallel(threads, in.group_size, in.signal_cost(), [&](Queue& queue) {
      Fit fit(in, matrix);
      for (Index i; queue.next(i);) fit.forward(first + i, result + (first + i) * size);
    });
  });
}

template <class F, class Fit = SupportFit<F>>
void support_fit_backward(const Call& call) {
  const SupportSystem<F> in(call);
  const MatrixGradient<F> grad_A(call);
  const F* grad = call.input<F>("grad");
  F* grad_y = fresh_output<F>(call, "grad_y", in.batch * in.m);
  in.for_each_matrix([&](Index group, const Matrix<F>& matrix, int threads) {
    grad_A.sum_over(group, in.group_size, 2 * in.signal_cost(), threads, 1, [&] {
      return [&, fit = Fit(in, matrix)](Index i, OuterProducts<F>* sum) mutable {
        const Index b = group * in.group_size + i;
        fit.backward(b, grad + b * in.kept * in.k, grad_y + b * in.m, sum);
      };
    });
  });
}

}  // namespace greedy::GREEDY_ISA
