// OMP on the Gram matrix: one signal at a time, inside the cache.
//
// With q_i the orthonormalised atoms, it keeps the rows E_i = A^H q_i. Taking atom j as step n costs one
// pass:
//   l_i = conj(E_i[j])    d = |a_j|^2 - sum |l_i|^2    z = c[j] / sqrt(d)
//   E_n = (A^H a_j - sum l_i E_i) / sqrt(d)            c -= z E_n
// Once the rows outgrow the L1 cache, reading them is the whole cost. One reading then serves the atom just
// taken and its runners-up, which are usually taken soon after and need only the rows made since.
//
// This squares the condition number, so a signal whose atoms are too coherent is declined.
#pragma once

#include "math/gram.h"
#include "math/qr.h"
#include "solvers/omp_problem.h"

namespace greedy::GREEDY_ISA {

template <class F>
class GramOmp {
 public:
  using R = Real<F>;

  GramOmp(const OmpProblem<F>& in, const Matrix<F>& matrix, const Gram<F>& gram)
      : in_(in),
        matrix_(matrix),
        gram_(gram),
        packs_(packs_for<F>(in.n)),
        chunk_stride_(((in.k + kSpares) | 1) * kChunk),
        rows_(ceil_div(packs_, kChunk) * chunk_stride_),
        weights_(in.n),
        atoms_(in.k),
        projections_(in.k),
        growth_(in.k),
        z_(in.k),
        factors_(in.k * kAtOnce),
        work_(2, in.m) {
    triangle_.reserve(in.k);
  }

  // `c` holds A^H y, and is overwritten. Returns false, having written nothing, if it declines.
  bool solve(Index b, const ScaledSignal<F>& signal, Vector<F> c) {
    const R noise = kNoise<R> * kNoise<R> * signal.energy;
    double energy = signal.energy;
    for (Spare& spare : spares_) spare = {};
    BestAtom<F> best = search(c, weights(0, b), atoms_, 0);
    Index n = 0;
    while (!(in_.has_tol() && meets_tol(signal, energy, n))) {
      auto choice = best.take();
      if (std::find(atoms_.data(), atoms_.data() + n, choice.atom) != atoms_.data() + n) {
        best = search(c, weights(n, b), atoms_, n);
        choice = best.take();
      }
      if (!(choice.score < kInfinity<R>)) return false;
      const R length = gram_.diagonal(choice.atom);
      const F correlation = c.get(choice.atom);
      const R strength = real_product(correlation, correlation);
      if (choice.score == 0 || strength <= noise * length) break;
      // Just above the noise, the rounding of these recurrences could pass for signal.
      if (strength <= kDoubt * noise * length || !extend_triangle(n, choice.atom, length)) return false;
      const F z = projections_[n] = correlation * triangle_.inverse_diagonal(n);
      energy -= real_product(z, z);
      if (++n == in_.k) break;
      best = add_row(n - 1, start_row(n - 1, best), c, weights(n, b));
      checkpoint(n * in_.n);
    }
    solve_triangle(n);
    in_.write(b, signal, n, atoms_, z_);
    return true;
  }

 private:
  static constexpr int kChunk = 4 / kParts<F>;  // packs of one row that lie together
  static constexpr int kAtOnce = kRegisters == 32 ? 4 : 3;
  static constexpr int kSpares = 2 * kAtOnce;
  static constexpr Index kCachedRowBytes = 24 << 10;
  static constexpr R kDoubt = 16;
  static constexpr R kMostGrowth = sizeof(R) == 4 ? 6 : 24;

  // A^H a_atom less its parts along the first `done` rows.
  struct Spare {
    Position atom = -1;
    Index done = 0;
  };
  // The same, as add_row reads it: `stride` packs from one chunk to the next.
  struct Start {
    const Pack<F>* packs;
    Index stride;
    Index done;
  };

  const Vec<R>* weights(Index step, Index b) { return weights_.get(in_.weights.at(step, b)); }

  // The first chunk of row i. Spare rows follow the k proper ones.
  Pack<F>* row(Index i) const { return rows_.data() + i * kChunk; }

  // conj(E_i[atom]) for i < n, which is q_i^H a_atom.
  GREEDY_INLINE void read_overlaps(Position atom, Index n, F* overlaps, Index stride) const {
    constexpr std::uint32_t kEntries = kChunk * kWidth<F>;
    Pack<F>* chunk = row(0) + atom / kEntries * chunk_stride_;
    for (Index i = 0; i < n; ++i) {
      overlaps[i * stride] = conjugate(Vector<F>(chunk + i * kChunk, kEntries).get(atom % kEntries));
    }
  }

  // Adds column n of R. Alongside, it solves R^H e = (+-|a_j|) with the signs that make e grow: the size
  // of e estimates the condition number of the normalised atoms. Returns false if that is too large.
  GREEDY_INLINE bool extend_triangle(Index n, Position atom, R length) {
    F* overlaps = triangle_.column(n);
    read_overlaps(atom, n, overlaps, 1);
    R rest = length;
    F drift{};
    for (Index i = 0; i < n; ++i) {
      rest -= real_product(overlaps[i], overlaps[i]);
      drift = add_product(drift, conjugate(overlaps[i]), growth_[i]);
    }
    const R inverse = triangle_.inverse_diagonal(n) = 1 / square_root(rest);
    growth_[n] = -(drift + from_real<F>(std::copysign(square_root(length), real_part(drift)))) * inverse;
    atoms_[n] = atom;
    return real_product(growth_[n], growth_[n]) <= kMostGrowth * kMostGrowth;
  }

  GREEDY_INLINE Start start_row(Index n, BestAtom<F>& runners_up) {
    const Position atom = atoms_[n];
    if (n < 2 * kAtOnce || n * packs_ * Index{sizeof(Pack<F>)} <= kCachedRowBytes) {
      return {gram_.row(atom), kChunk, 0};
    }
    if (find_spare(atom) == kSpares) {
      if (n + kAtOnce > in_.k) return {gram_.row(atom), kChunk, 0};
      make_spares(n, runners_up);
    }
    const int slot = find_spare(atom);
    return {row(in_.k + slot), chunk_stride_, std::exchange(spares_[slot], {}).done};
  }

  int find_spare(Position atom) const {
    int slot = 0;
    while (slot < kSpares && spares_[slot].atom != atom) ++slot;
    return slot;
  }

  // Prepares spare rows for atom n and its runners-up, in place of the oldest.
  void make_spares(Index n, BestAtom<F>& runners_up) {
    const Pack<F>* sources[kAtOnce];
    Pack<F>* targets[kAtOnce];
    Position atom = atoms_[n];
    for (int i = 0; i < kAtOnce; ++i) {
      // Should the runners-up run out, an atom is prepared twice, which is harmless.
      for (int tries = 0; i > 0 && tries < kSpares && find_spare(atom) != kSpares; ++tries) {
        atom = std::min<Position>(runners_up.take().atom, in_.n - 1);
      }
      int slot = 0;
      for (int other = 1; other < kSpares; ++other)
        slot = spares_[other].done < spares_[slot].done ? other : slot;
      spares_[slot] = {atom, n};
      sources[i] = gram_.row(atom);
      targets[i] = row(in_.k + slot);
      read_overlaps(atom, n, factors_.data() + i, kAtOnce);
    }
    const F* factors = factors_;
    for_each_block<kChunk>(packs_, [&](Index first, auto size) GREEDY_LAMBDA {
      const Index offset = first / kChunk * chunk_stride_;
      const Pack<F>* earlier = row(0) + offset;
      Pack<F> sums[kAtOnce][kChunk];
      GREEDY_UNROLL for (int s = 0; s < kAtOnce; ++s) {
        GREEDY_UNROLL for (int p = 0; p < size.value; ++p) {
          sums[s][p] = Pack<F>{};
          __builtin_prefetch(sources[s] + first + 2 * kChunk + p);
        }
      }
      for (Index i = 0; i < n; ++i, earlier += kChunk) {
        GREEDY_UNROLL for (int s = 0; s < kAtOnce; ++s) {
          const F factor = factors[i * kAtOnce + s];
          GREEDY_UNROLL for (int p = 0; p < size.value; ++p) sums[s][p] =
              add_product(sums[s][p], earlier[p], factor);
        }
      }
      GREEDY_UNROLL for (int s = 0; s < kAtOnce; ++s) {
        GREEDY_UNROLL for (int p = 0; p < size.value; ++p) targets[s][offset + p] =
            sources[s][first + p] - sums[s][p];
      }
    });
  }

  // Makes row n, updates c, and finds the next atom.
  GREEDY_INLINE BestAtom<F> add_row(Index n, Start start, Vector<F> c, const Vec<R>* weights) {
    const F* overlaps = triangle_.column(n);
    const R inverse = triangle_.inverse_diagonal(n);
    const F z = -projections_[n];
    const Index chunk_stride = chunk_stride_;
    Pack<F>* chunk = row(0);
    BestAtom<F> best(weights);
    for_each_block<kChunk>(packs_, [&](Index first, auto size) GREEDY_LAMBDA {
      Pack<F> sums[kChunk];
      GREEDY_UNROLL for (int p = 0; p < size.value; ++p) sums[p] = Pack<F>{};
      for (Index i = start.done; i < n; ++i) {
        GREEDY_UNROLL for (int p = 0; p < size.value; ++p) sums[p] =
            add_product(sums[p], chunk[i * kChunk + p], overlaps[i]);
      }
      GREEDY_UNROLL for (int p = 0; p < size.value; ++p) {
        const Pack<F> entry = chunk[n * kChunk + p] = (start.packs[p] - sums[p]) * inverse;
        best.offer(first + p, c[first + p] = add_product(c[first + p], entry, z));
      }
      start.packs += start.stride;
      chunk += chunk_stride;
    });
    return best;
  }

  void solve_triangle(Index n) {
    std::copy_n(projections_.data(), n, z_.data());
    triangle_.solve(n, z_);
  }

  // `energy` is |y|^2 - |z|^2, which cancels. Where it is too near the target, the residual is formed.
  bool meets_tol(const ScaledSignal<F>& signal, double energy, Index n) {
    const double target = in_.target(signal);
    const double margin = kMostGrowth * kMostGrowth * kNoise<R> * signal.energy;
    if (std::abs(energy - target) > margin) return energy < target;
    solve_triangle(n);
    const Vector<F> residual = work_[0];
    residual.copy(signal.y);
    for (Index i = 0; i < n; ++i) {
      matrix_.read_atom(atoms_[i], work_[1]);
      residual.add(work_[1], -z_[i]);
    }
    return squared_norm(residual) <= target;
  }

  const OmpProblem<F>& in_;
  const Matrix<F>& matrix_;
  const Gram<F>& gram_;
  Index packs_;
  Index chunk_stride_;  // an odd number of chunks, to spread over the cache's sets
  Buffer<Pack<F>> rows_;
  Spare spares_[kSpares];
  WeightCache<R> weights_;
  Triangle<F> triangle_;
  Buffer<Position> atoms_;
  Buffer<F> projections_;
  Buffer<F> growth_;
  Buffer<F> z_;
  Buffer<F> factors_;
  Vectors<F> work_;
};

}  // namespace greedy::GREEDY_ISA
