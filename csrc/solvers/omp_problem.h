// What the two forms of OMP share: the arguments, the search for the best atom, and the outputs.
#pragma once

#include "solvers/problem.h"

namespace greedy::GREEDY_ISA {

// A signal in units of a power of two near its largest entry.
template <class F>
struct ScaledSignal {
  using R = Real<F>;

  ScaledSignal() = default;
  ScaledSignal(const F* source, Vector<F> target) : y(target) {
    y.read(source);
    unit = y.rescale();
    energy = squared_norm(y);
  }

  bool is_finite() const { return energy < kInfinity<R>; }

  Vector<F> y;
  R unit = 1;
  R energy = 0;
};

template <class F>
struct OmpProblem : Problem<F> {
  using R = Real<F>;

  explicit OmpProblem(const Call& call)
      : Problem<F>(call, call.size("k")),
        gram(call.input<F>("gram")),
        tol_(call.number("tol")),
        x_(fresh_output<F>(call, "x", this->batch * this->kept * this->n)),
        support_(call.output<Index>("support")),
        values_(call.output<F>("values")) {}

  bool has_tol() const { return tol_ >= 0; }
  // The squared residual norm at which a scaled signal stops; negative for none.
  double target(const ScaledSignal<F>& signal) const {
    return has_tol() ? (tol_ / signal.unit) * (tol_ / signal.unit) : -1;
  }

  // The dense result is zeroed a tile at a time, which lets the processor skip reading it first.
  void clear(Tile tile) const {
    fill_zeros(x_ + tile.first * this->kept * this->n, tile.count * this->kept * this->n);
  }

  template <class Coefficient>
  GREEDY_INLINE void write(Index b, const ScaledSignal<F>& signal, Index count, const Position* atoms,
                           Coefficient z) const {
    const Index k = this->k;
    for (Index i = 0; i < k; ++i) {
      support_[b * k + i] = i < count ? atoms[i] : -1;
      values_[b * k + i] = i < count ? z(i) * signal.unit : F{};
    }
    for (Index i = 0; this->kept && i < count; ++i) x_[b * this->n + atoms[i]] = z(i) * signal.unit;
  }

  void write_invalid(Index b) const {
    fill(support_ + b * this->k, this->k, Index{-1});
    fill(values_ + b * this->k, this->k, not_a_number<F>());
    if (this->kept) fill(x_ + b * this->n, this->n, not_a_number<F>());
  }

  const F* gram;  // (G, N, N), or null

 private:
  double tol_;
  F* x_;
  Index* support_;
  F* values_;
};

template <class R>
struct Choice {
  Position atom;
  R score;
};

// The largest of |weights * c| over packs that are offered in order; ties go to the lowest position.
// Scores compare as the integers that their bits spell, which is quick and puts infinity and NaN on top.
template <class F>
class BestAtom {
 public:
  using R = Real<F>;
  using Bits = Lane<Ints<R>>;

  // `weights` are magnitudes, or null. Without them a complex score is left squared.
  GREEDY_INLINE void offer(Index pack, Pack<F> c, const Vec<R>* weights) {
    Vec<R> score;
    if (weights) {
      score = magnitude(c) * weights[pack];
    } else if constexpr (kIsComplex<F>) {
      score = real_product(c, c);
    } else {
      score = c;
    }
    const Ints<R> bits = Ints<R>(absolute(score));
    packs_ = bits > scores_ ? Ints<R>{} + static_cast<Bits>(pack) : packs_;
    scores_ = larger(scores_, bits);
  }

  GREEDY_INLINE Choice<R> winner() const {
    const Bits best = lane_max(scores_);
    const Ints<R> positions = packs_ * kWidth<F> + lane_numbers<R>();
    const Bits atom =
        lane_min(scores_ == best ? positions : Ints<R>{} + std::numeric_limits<Position>::max());
    return {static_cast<Position>(atom), same_bits<R>(best)};
  }

 private:
  Ints<R> scores_{};
  Ints<R> packs_{};
};

// The magnitudes of the weights in packs, copied only when they change. One NaN or infinity makes all NaN.
template <class R>
class WeightCache {
 public:
  explicit WeightCache(Index n) : magnitudes_(1, n) {}

  const Vec<R>* get(const R* weights) {
    if (weights == nullptr) return nullptr;
    const Vector<R> magnitudes = magnitudes_[0];
    if (std::exchange(source_, weights) != weights) {
      magnitudes.read(weights);
      const R poison = magnitudes.is_finite() ? 0 : kNaN<R>;
      magnitudes.assign([&](Index p) { return absolute(magnitudes[p]) + poison; });
    }
    return magnitudes.data();
  }

 private:
  Vectors<R> magnitudes_;
  const R* source_ = nullptr;
};

// The best atom outside `taken`, whose correlations it sets to zero.
template <class F>
Choice<Real<F>> search(Vector<F> c, const Vec<Real<F>>* weights, const Position* taken, Index count) {
  for (Index i = 0; i < count; ++i) c.set(taken[i], F{});
  BestAtom<F> best;
  for (Index p = 0, packs = c.packs(); p < packs; ++p) best.offer(p, c[p], weights);
  return best.winner();
}

}  // namespace greedy::GREEDY_ISA
