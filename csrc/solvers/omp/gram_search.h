// Finds OMP's next atom exactly, though at most steps it reads only the newest row of the Gram matrix G.
//
// With x the coefficients of the atoms S taken so far, the correlations are c = A^H y - G[:, S] x. A step
// mostly adds one coefficient, and barely moves the rest. So keep estimates e = A^H y - G[:, S] x', where x'
// holds each coefficient as it was when its row was last read. By Cauchy-Schwarz,
//   |c_p - e_p| <= |x - x'| sqrt(s_p)   with   s_p = |G[p, S]|^2,
// and only the few atoms whose upper bound reaches a known score need their exact one. When too many do,
// all correlations are computed afresh.
#pragma once

#include "math/gram.h"
#include "solvers/omp/scores.h"

namespace greedy::GREEDY_ISA {

// A chosen atom, with its correlation with the residual and its inner products with the atoms taken.
template <class F>
struct Pick : Choice<Real<F>> {
  F correlation;
  Vector<F> overlaps;
};

template <class F>
class BoundedSearch {
 public:
  using R = Real<F>;

  GREEDY_COLD BoundedSearch(const OmpProblem<F>& in, const Gram<F>& gram)
      : scorer_(in),
        gram_(gram),
        most_contenders_(std::max<Index>(4, packs_for<F>(in.n) / 6)),
        capacity_(2 * in.k + kRun * most_contenders_),
        rows_(in.k),
        estimates_(1, in.n),
        squares_(1, in.n),
        bounds_(1, ceil_div(in.n, kRun * kWidth<F>) * kRun * kWidth<F>),
        maxima_(1, bounds_[0].size() / kRun),
        stale_(1, in.k),
        contenders_((kRun + 1) * most_contenders_ + 64),
        slot_of_(in.n),
        known_(capacity_),
        overlaps_(capacity_, in.k) {
    mark(Path::kBoundedSearch);
    fill(slot_of_.data(), in.n, Position{0});
    bounds_[0].clear();
  }

  // Returns the best atom that is not taken, given `start` = A^H y.
  Pick<F> next(const Progress& taken, Vector<F> start, Vector<F> x, const Vec<R>* weights) {
    if (taken.count == 0) {
      // The squares of short atoms' inner products can underflow, so s_p starts at the most that is lost.
      const R lost = kParts<F> * stale_[0].size() * std::numeric_limits<R>::min();
      squares().assign([&](Index p) GREEDY_LAMBDA {
        return positions_from<R>(p * kWidth<F>) < static_cast<Position>(start.size()) ? broadcast(lost)
                                                                                      : broadcast(kNever);
      });
      used_ = 0;
      return refresh(taken, start, x, weights);
    }
    rows_[taken.count - 1] = gram_.row(taken.atoms[taken.count - 1]);
    if (used_ + kRun * most_contenders_ >= capacity_) used_ = 0;
    const Choice<R> top =
        weights ? bound_scores<true>(taken, x, weights) : bound_scores<false>(taken, x, weights);
    if (!(top.score > 0 && top.score < kInfinity<R>)) return refresh(taken, start, x, weights);
    const R* bounds = upper_bounds().reals();
    Position likeliest = first_of_run(top.atom);
    for (int i = 1; i < kRun; ++i) likeliest += bounds[likeliest] == top.score ? 0 : kWidth<F>;
    Pick<F> best = examine(likeliest, taken, start, x, weights);
    prefetch(gram_.row(likeliest), start.packs());  // the next step probably reads this row

    const R* maxima = maxima_[0].reals();
    const Index count = find_positions<R>(
        maxima_[0].size(), contenders_, most_contenders_,
        [&](Index j, auto) GREEDY_LAMBDA { return not_below(load(maxima + j), broadcast(best.score)); });
    if (count > most_contenders_ || !(best.score > 0)) return refresh(taken, start, x, weights);
    Position* atoms = contenders_.data() + count;
    Index found = 0;
    for (Index i = 0; i < count; ++i) {
      GREEDY_UNROLL for (int step = 0; step < kRun; ++step) {
        const Position atom = atoms[found] = first_of_run(contenders_[i]) + step * kWidth<F>;
        found += (bounds[atom] >= best.score) & (atom != likeliest);
      }
    }
    for (Index i = 0; i < found; ++i) {
      const Pick<F> other = examine(atoms[i], taken, start, x, weights);
      if (other.score > best.score || (other.score == best.score && other.atom < best.atom)) best = other;
    }
    return best;
  }

 private:
  // The bounds are searched through the lane-wise maxima of runs of this many packs.
  static constexpr int kRun = 4;
  static constexpr R kNever = std::numeric_limits<R>::lowest();  // an atom with this s_p never contends

  // Returns the first of the kRun atoms whose bounds the entry `maximum` of `maxima_` covers.
  static Position first_of_run(Position maximum) { return maximum + (kRun - 1) * (maximum & -kWidth<F>); }

  // An atom whose inner products with the taken atoms are kept in `overlaps_`.
  struct Known {
    Position atom;
    Index count;  // how many of those inner products have been read
  };

  Vector<R> squares() const { return squares_[0]; }
  Vector<R> upper_bounds() const { return bounds_[0]; }

  // Computes all correlations exactly, makes them the estimates, and returns the best atom.
  GREEDY_APART Pick<F> refresh(const Progress& taken, Vector<F> start, Vector<F> x, const Vec<R>* weights) {
    stale_[0].clear();
    Vector<F>(stale_[0].data(), x.size()).copy(x);
    subtract_rows(estimates_[0], start.data(), rows_, x);
    const Choice<R> choice = scorer_.best({estimates_[0], 1, 0}, weights, {}, taken);
    const Pick<F> pick = examine(choice.atom, taken, start, x, weights);
    return {choice, pick.correlation, pick.overlaps};
  }

  // Adds the newest row to the estimates, bounds each score, and returns the largest entry of `maxima_`.
  template <bool kWeighted>
  Choice<R> bound_scores(const Progress& taken, Vector<F> x, const Vec<R>* weights) {
    const Index newest = taken.count - 1;
    const Vector<F> stale = stale_[0];
    stale.set(newest, x.get(newest));
    Vec<R> drift{};
    for (Index p = 0; p < x.packs(); ++p) drift += real_product(x[p] - stale[p], x[p] - stale[p]);
    // sqrt(s) <= (s / t + t) / 2 for any t, and nearly equals it for t near sqrt(s), as the newest atom's is.
    R& own = squares().reals()[taken.atoms[newest]];
    const R atom_energy = gram_.diagonal().get(taken.atoms[newest]);
    const R typical = larger(square_root(larger(R(0), own)), kEpsilon<R> * atom_energy);
    const R half_drift = square_root(lane_sum(drift)) / 2;
    const R slope = larger(half_drift / typical, kEpsilon<R>);
    const R offset = half_drift * typical;
    own = kNever;

    const Pack<F>* row = rows_[newest];
    const F factor = -x.get(newest);
    Pack<F>* estimates = estimates_[0].data();
    Vec<R>* sums = squares().data();
    Vec<R>* bounds = upper_bounds().data();
    Vec<R>* maxima = maxima_[0].data();
    BestAtom<R> best;
    for_each_block<kRun>(squares().packs(), [&](Index first, auto size) GREEDY_LAMBDA {
      Vec<R> maximum{};
      GREEDY_UNROLL for (int p = 0; p < size.value; ++p) {
        const Pack<F> entry = row[p];
        const Pack<F> estimate = estimates[p] = add_product(estimates[p], entry, factor);
        const Vec<R> sum = sums[p] += real_product(entry, entry);
        Vec<R> bound = magnitude(estimate) + (sum * slope + offset);
        if constexpr (kWeighted) bound *= weights[first + p];
        maximum = larger(maximum, bounds[p] = bound);  // skips the NaN of a taken atom of weight 0
      }
      best.offer(first / kRun, {* maxima++ = maximum});
      row = in_register(row + kRun);
      estimates = in_register(estimates + kRun);
      sums = in_register(sums + kRun);
      bounds = in_register(bounds + kRun);
    });
    return best.winner();
  }

  // Returns an atom's exact score. One that contends usually does so again, so its inner products are kept.
  GREEDY_INLINE Pick<F> examine(Position atom, const Progress& taken, Vector<F> start, Vector<F> x,
                                const Vec<R>* weights) {
    Position& slot = slot_of_[atom];
    if (slot >= used_ || known_[slot].atom != atom) {
      slot = static_cast<Position>(used_++);
      known_[slot] = {atom, 0};
      overlaps_[slot].assign([](Index) GREEDY_LAMBDA { return Pack<F>{}; });
    }
    const Vector<F> g = overlaps_[slot];
    for (Index i = std::exchange(known_[slot].count, taken.count), count = taken.count; i < count; ++i) {
      g.set(i, conjugate(Vector<F>(rows_[i], 0).get(atom)));
    }
    const F c = start.get(atom) - dot(Vector<F>(g.data(), x.size()), x);
    return {{atom, magnitude(c) * (weights ? reinterpret_cast<const R*>(weights)[atom] : 1)}, c, g};
  }

  Scorer<F> scorer_;
  const Gram<F>& gram_;
  Index most_contenders_;
  Index capacity_;
  Buffer<Pack<F>*> rows_;  // the rows of G that belong to the taken atoms
  Vectors<F> estimates_;   // e
  Vectors<R> squares_;     // s_p
  Vectors<R> bounds_;
  Vectors<R> maxima_;
  Vectors<F> stale_;  // x'
  Buffer<Position> contenders_;
  Buffer<Position> slot_of_;
  Buffer<Known> known_;
  Vectors<F> overlaps_;
  Index used_ = 0;  // how many entries of `known_` are in use
};

}  // namespace greedy::GREEDY_ISA
