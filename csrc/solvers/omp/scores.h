// OMP's rules of selection: from the correlations to the best atom.
#pragma once

#include "solvers/omp/problem.h"

namespace greedy::GREEDY_ISA {

// Loops over the atoms may take this many packs at a time, so their vectors are stored with zeros to match.
template <class F>
constexpr int kAtomBlock = 8 / kParts<F>;

// Storage for vectors with one entry an atom, padded to whole blocks of kAtomBlock<F> packs.
template <class F, class Entry = F>
class AtomVectors {
 public:
  GREEDY_COLD AtomVectors(Index count, Index n) : n_(n) {
    const Index padded = ceil_div(packs_for<F>(n), kAtomBlock<F>) * kAtomBlock<F>;
    vectors_.reshape(count, padded * kWidth<F>);
    for (Index i = 0; i < count; ++i)
      fill_zeros(vectors_[i].data() + packs_for<F>(n), padded - packs_for<F>(n));
  }

  GREEDY_INLINE Vector<Entry> operator[](Index i) const { return {vectors_[i].data(), n_}; }
  Bundle<Entry> bundle(Index first, Index count) const { return {(*this)[first], count, vectors_.stride()}; }

 private:
  Vectors<Entry> vectors_;
  Index n_;
};

template <class R>
struct Choice {
  Position atom;
  R score;  // zero if no atom has a positive score, and not finite if some score is not
};

// The score of largest magnitude, over blocks of packs; ties go to the lowest position.
// Scores compare as the integers that their bits spell, which is quick and puts infinity and NaN on top.
template <class R>
class BestAtom {
 public:
  using Bits = Lane<Ints<R>>;

  // Considers the packs of scores from number `first` on. Blocks must come in order.
  template <int kCount>
  GREEDY_INLINE void offer(Index first, const Vec<R> (&scores)[kCount]) {
    // The best pack's number is the count of running maxima that fall short of the last.
    Ints<R> maxima[kCount];
    GREEDY_UNROLL for (int p = 0; p < kCount; ++p) {
      const Ints<R> bits = Ints<R>(absolute(scores[p]));
      maxima[p] = p == 0 ? bits : larger(maxima[p - 1], bits);
    }
    const Ints<R> top = maxima[kCount - 1];
    Ints<R> pack = Ints<R>{} + static_cast<Bits>(first);
    GREEDY_UNROLL for (int p = 0; p + 1 < kCount; ++p) pack -= maxima[p] < top;
    packs_ = top > scores_ ? pack : packs_;
    scores_ = larger(scores_, top);
  }

  GREEDY_INLINE Choice<R> winner() const {
    const Ints<R> best = reduce(scores_, [](Ints<R> a, Ints<R> b) GREEDY_LAMBDA { return larger(a, b); });
    const Ints<R> positions = packs_ * kLanes<R> + lane_numbers<R>();
    const Ints<R> none = Ints<R>{} + std::numeric_limits<Position>::max();
    return {static_cast<Position>(lane_min(scores_ == best ? positions : none)), same_bits<R>(best[0])};
  }

 private:
  Ints<R> scores_{};
  Ints<R> packs_{};
};

// Offers |weights * c| for packs from `first` on. Without weights, a complex score is left squared.
template <class R, class Correlations, int kCount>
GREEDY_INLINE void offer_correlations(BestAtom<R>& best, Index first, const Correlations (&c)[kCount],
                                      const Vec<R>* weights) {
  Vec<R> scores[kCount];
  GREEDY_UNROLL for (int p = 0; p < kCount; ++p) {
    scores[p] = kIsComplex<Correlations> ? real_product(c[p], c[p]) : real_part(c[p]);
  }
  if (weights) {
    GREEDY_UNROLL for (int p = 0; p < kCount; ++p) {
      scores[p] = (kIsComplex<Correlations> ? square_root(scores[p]) : scores[p]) * weights[first + p];
    }
  }
  best.offer(first, scores);
}

// The weights in packs, copied only when they change. Only `positive` leaves them their signs.
template <class F>
class WeightCache {
 public:
  using R = Real<F>;

  explicit WeightCache(const OmpProblem<F>& in) : in_(in), copy_(in.weights ? 1 + in.by_residual : 0, in.n) {}

  // Returns the weights of signal b at this step, or null if the call has none.
  GREEDY_INLINE const Vec<R>* get(Index step, Index b) {
    if (!in_.weights) return nullptr;
    const R* source = in_.weights.at(std::min(step, in_.k - 1), b);  // a positive fit may take more steps
    if (source_ != source) read(source);
    return copy_[0].data();
  }

  // Returns the squares of the weights that get() gave last. Only the residual rule keeps them.
  const Vec<R>* squares() const { return copy_[1].data(); }

  // Whether the weights of signal b are finite at every step.
  GREEDY_INLINE bool are_finite(Index b) { return checked_ == in_.weights.at(0, b) ? finite_ : check(b); }

 private:
  GREEDY_APART bool check(Index b) {
    checked_ = in_.weights.at(0, b);
    const Index layers = in_.weights.at(1, b) == checked_ ? 1 : in_.k;
    finite_ = true;
    for (Index step = 0; step < layers; ++step) {
      get(step, b);
      finite_ &= copy_[0].is_finite();
    }
    return finite_;
  }

  GREEDY_APART void read(const R* weights) {
    const Vector<R> copy = copy_[0];
    copy.read(source_ = weights);
    if (!in_.positive) copy.assign([=](Index p) GREEDY_LAMBDA { return absolute(copy[p]); });
    if (in_.by_residual) copy_[1].assign([=](Index p) GREEDY_LAMBDA { return copy[p] * copy[p]; });
  }

  const OmpProblem<F>& in_;
  AtomVectors<F, R> copy_;
  const R* source_ = nullptr;
  const R* checked_ = nullptr;
  bool finite_ = true;
};

// For the residual rule: the atoms' squared norms, and those of their parts outside the span so far.
template <class R>
struct AtomEnergies {
  Vector<R> whole;
  Vector<R> outside;
};

// Turns stored correlations into scores, under any of the rules.
template <class F>
class Scorer {
 public:
  using R = Real<F>;

  explicit Scorer(const OmpProblem<F>& in) : in_(in) {}

  // The best atom that is not taken. It may set the taken ones' correlations to zero.
  GREEDY_APART Choice<R> best(Bundle<F> c, const Vec<R>* weights, AtomEnergies<R> energies,
                              const Progress& taken) {
    if (c.count == 1 && !in_.by_residual && !in_.positive) {
      for (Index i = 0; i < taken.count; ++i) c.first.set(taken.atoms[i], F{});
      return largest(c.first, weights);
    }
    return largest(scores(c, weights, energies, taken), nullptr);
  }

  // Returns the scores, with 0 for the atoms taken. The buffer is reused by the next call.
  GREEDY_APART Vector<R> scores(Bundle<F> c, const Vec<R>* weights, AtomEnergies<R> energies,
                                const Progress& taken) {
    storage_.reshape(1, in_.n);
    const Vector<R> scores = storage_[0];
    if (in_.positive) {
      scores.assign([=](Index p) GREEDY_LAMBDA {
        const Vec<R> score = weights ? real_part(c.first[p]) * weights[p] : real_part(c.first[p]);
        return score > 0 ? score : score * 0;
      });
    } else {
      scores.assign([=, by_residual = in_.by_residual](Index p) GREEDY_LAMBDA {
        Vec<R> energy{};
        for (Index l = 0; l < c.count; ++l) energy += real_product(c[l][p], c[l][p]);
        if (by_residual) {
          // A difference of squares cannot measure a shorter part than this.
          const Vec<R> least = energies.whole[p] * kNoise<R>;
          energy = least == 0 ? Vec<R>{} : energy / larger(energies.outside[p], least);
        }
        return weights ? square_root(energy) * weights[p] : energy;
      });
    }
    for (Index i = 0; i < taken.count; ++i) scores.set(taken.atoms[i], 0);
    return scores;
  }

  template <class Entry>
  GREEDY_APART static Choice<R> largest(Vector<Entry> c, const Vec<R>* weights) {
    BestAtom<R> best;
    constexpr int kBlock = kAtomBlock<Entry>;
    Index first = 0;
    for (; first + kBlock <= c.packs(); first += kBlock) {
      offer_correlations(best, first, reinterpret_cast<Pack<Entry>(&)[kBlock]>(c[first]), weights);
    }
    for (; first < c.packs(); ++first)
      offer_correlations(best, first, reinterpret_cast<Pack<Entry>(&)[1]>(c[first]), weights);
    return best.winner();
  }

  // Under `positive`, an atom must correlate positively whatever its weight.
  GREEDY_INLINE bool has_right_sign(Bundle<F> c, Position atom) const {
    return !in_.positive || real_part(c.first.get(atom)) > 0;
  }

 private:
  const OmpProblem<F>& in_;
  Vectors<R> storage_;
};

}  // namespace greedy::GREEDY_ISA
