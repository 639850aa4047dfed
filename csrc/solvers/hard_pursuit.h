// HTP, CoSaMP and Subspace Pursuit: one loop, whose steps greedy_ops/solvers/_pursuit_steps.py defines.
//
// The plan: if the batch repays a Gram matrix, it gives the gradients and the atoms' inner products, and a
// signal runs to its end before the next starts. Otherwise a tile of signals shares each product with A.
// A few signals read a large A where it lies. A fit uses the normal equations, or QR if they refuse its
// atoms.
#pragma once

#include "math/normal_equations.h"
#include "math/qr.h"
#include "math/ranking.h"
#include "solvers/problem.h"

namespace greedy::GREEDY_ISA {

// Some atoms in increasing order, with a coefficient each.
template <class F>
struct SparseVector {
  explicit SparseVector(Index capacity) : atoms(capacity), values(capacity) {}

  Buffer<Position> atoms;
  Buffer<F> values;
  Index size = 0;
};

// Least squares on a list of atoms. An atom that is zero or depends on the earlier ones gets 0.
template <class F>
class ListFit {
 public:
  using R = Real<F>;

  // `lengths` may be null. The values of x are for the atoms divided by them.
  ListFit(const Matrix<F>& matrix, const Gram<F>* gram, const R* lengths, Index capacity, int threads)
      : normal_(matrix, gram, threads), lengths_(lengths), terms_(capacity), kept_(capacity) {}

  // Fills the values of x for its atoms. `adjoint_of_y` may be null.
  void solve(Vector<F> y, const Vector<F>* adjoint_of_y, SparseVector<F>& x) {
    if (normal_.factorise(x.atoms, x.size)) {
      normal_.fit(y, adjoint_of_y, kNearlyExact).write(x.values);
    } else {
      solve_by_qr(y, x);
    }
    for (Index i = 0; lengths_ && i < x.size; ++i) x.values[i] = x.values[i] * lengths_[x.atoms[i]];
  }

  // One of the atoms of the last fit.
  Vector<F> atom(Position j) const { return normal_.atom(j); }

  // residual = y - A x, for an x that is zero but on atoms of the last fit.
  void subtract(Vector<F> y, const SparseVector<F>& x, Vector<F> residual) const {
    for (Index i = 0; i < x.size; ++i) {
      terms_[i] = {atom(x.atoms[i]).data(),
                   lengths_ ? x.values[i] * (-1 / lengths_[x.atoms[i]]) : -x.values[i]};
    }
    const Term* terms = terms_;
    combine_rows(
        residual, y.data(), x.size, [=](Index i) { return terms[i].atom; },
        [=](Index i) { return terms[i].weight; });
  }

 private:
  // A fit that leaves less than this share of the energy is refined, since its spare atoms must come to 0.
  static constexpr R kNearlyExact = 1024 * kEpsilon<R>;

  struct Term {
    const Pack<F>* atom;
    F weight;
  };

  void solve_by_qr(Vector<F> y, SparseVector<F>& x) {
    mark(Path::kResidual);
    qr_.reset(y.size(), x.size);
    qr_.residual().copy(y);
    for (Index i = 0; i < x.size; ++i) {
      qr_.next_column().copy(atom(x.atoms[i]));
      if (qr_.append()) kept_[qr_.rank() - 1] = i;
    }
    fill_zeros(x.values.data(), x.size);
    qr_.solve(qr_.rank(), x.values);
    for (Index i = qr_.rank() - 1; i >= 0; --i) x.values[kept_[i]] = std::exchange(x.values[i], F{});
  }

  NormalEquations<F> normal_;
  const R* lengths_;
  IncrementalQR<F> qr_;
  Buffer<Term> terms_;
  Buffer<Index> kept_;
};

template <class F>
struct PursuitProblem : Problem<F> {
  GREEDY_COLD explicit PursuitProblem(const Call& call)
      : Problem<F>(call, call.size("n_iter")),
        added(call.size("added")),
        ends_unfitted(call.size("ends_unfitted")),
        x0(call.input<F>("x0")),
        step(call, "step"),
        tol(call, "tol"),
        lengths(call.input<Real<F>>("lengths")),
        x(fresh_output<F>(call, "x", this->batch * this->kept * this->n)),
        support(call.output<Index>("support")),
        values(call.output<F>("values")),
        iterations(call.output<Index>("iterations")),
        fitted(call.output<std::uint8_t>("fitted")) {}

  // Whether the signals of a tile keep their atoms and inner products from one iteration to the next.
  bool has_own_fits(const Matrix<F>& matrix) const {
    return !matrix.has_atoms() || this->k + added > NormalEquations<F>::kLongestShortList;
  }

  const Index added;         // the atoms that an iteration merges with its own; 0 for HTP, which takes a step
  const bool ends_unfitted;  // CoSaMP keeps the wide fit's values, where the others fit again
  const F* const x0;
  const Layered<const Real<F>> step;
  const Layered<const Real<F>> tol;
  const Real<F>* const lengths;  // (G, N), or null: the columns of A count as divided by these
  F* const x;
  Index* const support;
  F* const values;
  Index* const iterations;
  std::uint8_t* const fitted;  // (B, N), which marks the atoms of the last fit, or null
};

template <class F>
class PursuitWorker {
 public:
  using R = Real<F>;

  PursuitWorker(const PursuitProblem<F>& in, Index group, const Matrix<F>& matrix, const Gram<F>* gram,
                TileShape shape, int fit_threads)
      : in_(in),
        matrix_(matrix),
        gram_(gram),
        lengths_(in.lengths ? in.lengths + group * in.n : nullptr),
        products_(matrix, shape.product_threads),
        keeping_(in.n, in.k),
        adding_(in.n, std::max<Index>(in.added, 1)),
        wide_(in.k + in.added),
        head_(in.k + in.added),
        marks_(ceil_div(in.n, 64)),
        scores_(1, in.n),
        work_(1, in.n) {
    fill_zeros(marks_.data(), ceil_div(in.n, 64));
    fits_.reserve(shape.capacity);
    for (Index s = 0; s < shape.capacity; ++s) {
      if (s == 0 || (!gram && in.has_own_fits(matrix)))
        fits_.emplace_back(matrix, gram, lengths_, in.k + in.added, fit_threads);
      signals_.emplace_back(in, fits_.back());
    }
  }

  void solve(Tile tile) {
    for (Index s = 0; s < tile.count; ++s) start(signals_[s], tile.first + s);
    for (bool running = true; running;) {
      products_.finish();
      running = false;
      for (Index s = 0; s < tile.count; ++s) {
        while (!signals_[s].done && advance(signals_[s])) continue;
        running |= !signals_[s].done;
      }
    }
    for (Index s = 0; s < tile.count; ++s) finish(signals_[s]);
  }

 private:
  // The Gram matrix's gradient is lost in rounding once its entries are below this share of the fit's terms.
  static constexpr R kLeastGramGradient = 64 * kEpsilon<R>;

  // A signal in units of a power of two near its largest entry, so that no square leaves the type's range.
  struct Signal {
    Signal(const PursuitProblem<F>& in, ListFit<F>& fit)
        : fit(fit), long_ones(3, in.n), short_ones(2, in.m), x(in.k), best(in.k) {}
    Vector<F> dense_x() const { return long_ones[0]; }
    Vector<F> gradient() const { return long_ones[1]; }
    Vector<F> adjoint_of_y() const { return long_ones[2]; }
    Vector<F> y() const { return short_ones[0]; }
    Vector<F> residual() const { return short_ones[1]; }

    ListFit<F>& fit;
    Vectors<F> long_ones;
    Vectors<F> short_ones;
    SparseVector<F> x;
    SparseVector<F> best;  // the atoms of the iterate that fitted best
    Index b = 0, iterations = 0;
    R unit = 1, norm = 0, goal = 0, misfit = 0, least_misfit = 0;
    bool done = false, valid = true;
  };

  void start(Signal& signal, Index b) {
    signal.b = b;
    signal.iterations = signal.x.size = 0;
    mark_fitted(signal, signal.x);
    signal.y().read(in_.y(b));
    signal.unit = signal.y().rescale();
    signal.norm = signal.misfit = square_root(squared_norm(signal.y()));
    if (signal.norm == 0) signal.unit = 1;  // x0 could overflow in the smallest unit
    const R tol = in_.tol ? *in_.tol.at(0, b) / signal.unit : -1;
    signal.goal = std::max(fitted_level<R>(in_.k) * signal.norm, tol);
    signal.least_misfit = kInfinity<R>;
    signal.valid = true;
    signal.done = !in_.x0 && signal.norm <= tol;
    signal.dense_x().clear();
    signal.residual().copy(signal.y());
    if (in_.x0) {
      signal.dense_x().read(in_.x0 + b * in_.n);
      signal.dense_x().scale(1 / signal.unit);
      work_[0].copy(signal.dense_x());
      divide_by_lengths(work_[0]);
      TileProducts<F> image(matrix_, 1);
      image.apply(work_[0], signal.residual());
      image.finish();
      signal.residual().assign([&](Index p) { return signal.y()[p] - signal.residual()[p]; });
      if (gram_) products_.add(signal.y(), signal.adjoint_of_y());
    }
    if (!signal.done) products_.add(signal.residual(), signal.gradient());
  }

  // Runs one iteration. Returns whether the next can follow at once, without waiting for a product.
  bool advance(Signal& signal) {
    checkpoint(in_.k * (in_.n + in_.m));
    if (signal.iterations++ == 0 && gram_ && !in_.x0) signal.adjoint_of_y().copy(signal.gradient());
    divide_by_lengths(signal.gradient());
    const bool same_atoms = in_.added ? merge_and_prune(signal) : step_and_threshold(signal);
    const bool repeats = same_atoms && !in_.ends_unfitted;  // the fit would be the same again
    const bool pruned_nothing =
        in_.added && wide_.size == in_.k && std::equal(head_ + 0, head_ + in_.k, wide_.atoms.data());
    if (in_.ends_unfitted || pruned_nothing) {
      for (Index i = 0; i < in_.k; ++i) signal.x.values[i] = work_[0].get(signal.x.atoms[i]);
    } else if (!repeats) {
      fit(signal, signal.x);
    }
    const bool moved = !repeats && accept(signal);
    signal.done = !moved || !signal.valid || signal.misfit <= signal.goal || signal.iterations == in_.layers;
    if (signal.done) return false;
    write_iterate(signal, signal.iterations - 1);
    return update_gradient(signal);
  }

  void divide_by_lengths(Vector<F> row) const {
    for (Index j = 0; lengths_ && j < in_.n; ++j) row.set(j, row.get(j) * (1 / lengths_[j]));
  }

  void fit(Signal& signal, SparseVector<F>& x) const {
    const Vector<F> adjoint_of_y = signal.adjoint_of_y();
    signal.fit.solve(signal.y(), gram_ ? &adjoint_of_y : nullptr, x);
    mark_fitted(signal, x);
  }

  void mark_fitted(const Signal& signal, const SparseVector<F>& x) const {
    if (in_.fitted == nullptr) return;
    fill_zeros(in_.fitted + signal.b * in_.n, in_.n);
    for (Index i = 0; i < x.size; ++i) in_.fitted[signal.b * in_.n + x.atoms[i]] = 1;
  }

  // HTP's choice. Like `merge_and_prune`, it returns whether the atoms are those of the last iterate.
  bool step_and_threshold(Signal& signal) {
    const R step = *in_.step.at(0, signal.b);
    work_[0].assign(
        [&](Index p) GREEDY_LAMBDA { return add_product(signal.dense_x()[p], signal.gradient()[p], step); });
    return keep_largest(signal, work_[0]);
  }

  // The choice of the other two. It leaves the wide fit in `work_`.
  bool merge_and_prune(Signal& signal) {
    rank(signal, adding_, signal.gradient());
    std::copy_n(signal.x.atoms.data(), signal.x.size, head_ + in_.added);
    wide_.size = sort_distinct(in_.added + signal.x.size, wide_.atoms);
    fit(signal, wide_);
    scatter(wide_, work_[0]);
    return keep_largest(signal, work_[0]);
  }

  // Leaves in `head_` the positions of the largest |weights * quantity|.
  void rank(Signal& signal, Ranker<R>& ranker, Vector<F> quantity) {
    selection_scores(quantity, in_.weights.at(0, signal.b), scores_[0]);
    signal.valid &= ranker.rank(scores_[0].reals(), head_);
  }

  bool keep_largest(Signal& signal, Vector<F> quantity) {
    rank(signal, keeping_, quantity);
    sort_distinct(in_.k, head_);
    const bool same = signal.x.size == in_.k && std::equal(head_ + 0, head_ + in_.k, signal.x.atoms.data());
    signal.x.size = in_.k;
    std::copy_n(head_.data(), in_.k, signal.x.atoms.data());
    return same;
  }

  // Writes the first `count` positions of `head_` in increasing order, once each, and returns how many.
  Index sort_distinct(Index count, Position* sorted) {
    for (Index i = 0; i < count; ++i) marks_[head_[i] / 64] |= std::uint64_t{1} << head_[i] % 64;
    Index size = 0;
    for (Index at = 0; at < in_.n; at += 64)
      size = append_bits(std::exchange(marks_[at / 64], 0), at, sorted, size);
    return size;
  }

  static void scatter(const SparseVector<F>& x, Vector<F> dense) {
    dense.clear();
    for (Index i = 0; i < x.size; ++i) dense.set(x.atoms[i], x.values[i]);
  }

  // Makes the sparse x the signal's iterate. Returns whether it moved by more than rounding error.
  bool accept(Signal& signal) {
    const Vector<F> move = work_[0];
    move.copy(signal.dense_x());
    scatter(signal.x, signal.dense_x());
    move.add(signal.dense_x(), R(-1));
    signal.fit.subtract(signal.y(), signal.x, signal.residual());
    signal.misfit = square_root(squared_norm(signal.residual()));
    signal.valid &= signal.misfit == signal.misfit;
    if (signal.misfit < signal.least_misfit) {
      signal.least_misfit = signal.misfit;
      std::copy_n(signal.x.atoms.data(), in_.k, signal.best.atoms.data());
    }
    return square_root(squared_norm(move)) >
           fitted_level<R>(in_.k) * square_root(squared_norm(signal.dense_x()));
  }

  // Returns whether the gradient is ready. If not, it waits for the tile's product.
  bool update_gradient(Signal& signal) {
    const SparseVector<F>& x = signal.x;
    R terms = 0;
    for (Index i = 0; gram_ && i < x.size; ++i)
      terms += real_product(x.values[i], x.values[i] * gram_->diagonal().get(x.atoms[i]));
    if (gram_) {
      combine_rows(
          signal.gradient(), signal.adjoint_of_y().data(), x.size,
          [&](Index i) { return gram_->row(x.atoms[i]); }, [&](Index i) { return -x.values[i]; });
      const R least =
          kLeastGramGradient * square_root(terms) * square_root(gram_->diagonal().get(x.atoms[0]));
      if (square_root(squared_norm(signal.gradient()) / in_.n) >= least) return true;
    }
    mark(Path::kDenseProduct);
    products_.add(signal.residual(), signal.gradient());
    return false;
  }

  // A term of A x that is rounding error becomes 0: such are the spare atoms of a signal sparser than k.
  F final_value(const Signal& signal, Index i) const {
    const Position atom = signal.x.atoms[i];
    const R length = lengths_ ? 1 : gram_ ? gram_->diagonal().get(atom) : squared_norm(signal.fit.atom(atom));
    const F value = signal.x.values[i];
    return magnitude(value * square_root(length)) < fitted_level<R>(in_.k) * signal.norm
               ? F{}
               : value * signal.unit;
  }

  void write_iterate(const Signal& signal, Index layer) const {
    const Index offset = in_.iterate_offset(signal.b, layer);
    if (offset < 0) return;
    F* row = in_.x + offset;
    signal.valid ? fill_zeros(row, in_.n) : fill(row, in_.n, not_a_number<F>());
    for (Index i = 0; signal.valid && i < signal.x.size; ++i) row[signal.x.atoms[i]] = final_value(signal, i);
  }

  void finish(Signal& signal) {
    const Index first = std::max(signal.iterations - 1, in_.layers - in_.kept);
    for (Index layer = first; layer < in_.layers - 1; ++layer) write_iterate(signal, layer);
    if (in_.ends_unfitted && signal.valid && signal.misfit > signal.norm) {  // zero would be better
      std::copy_n(signal.best.atoms.data(), in_.k, signal.x.atoms.data());
      fit(signal, signal.x);
    }
    write_iterate(signal, in_.layers - 1);
    const bool has_atoms = signal.valid && signal.x.size > 0;
    for (Index i = 0; i < in_.k; ++i) {
      in_.support[signal.b * in_.k + i] = has_atoms ? signal.x.atoms[i] : i;
      in_.values[signal.b * in_.k + i] = has_atoms      ? final_value(signal, i)
                                         : signal.valid ? F{}
                                                        : not_a_number<F>();
    }
    in_.iterations[signal.b] = signal.iterations;
  }

  const PursuitProblem<F>& in_;
  const Matrix<F>& matrix_;
  const Gram<F>* gram_;
  const R* lengths_;
  Adjoints<F> products_;
  std::vector<ListFit<F>> fits_;
  Ranker<R> keeping_;
  Ranker<R> adding_;
  SparseVector<F> wide_;
  Buffer<Position> head_;
  Buffer<std::uint64_t> marks_;  // a bit an atom, all 0 between uses
  Vectors<R> scores_;
  Vectors<F> work_;
  std::vector<Signal> signals_;
};

template <class F>
void hard_pursuit(const Call& call) {
  constexpr Index kTypicalIterations = 4;
  const PursuitProblem<F> in(call);
  const Index iterations = std::min(in.layers, kTypicalIterations), width = in.k + in.added;
  const Index cost = iterations * (in.m * in.n / 32 + width * width * 4 + 512);
  // Each iteration would take a product with A, and the inner products of its atoms.
  const double saving =
      (iterations - 1.0) * in.n * (in.m - 3.0 * in.k) + 1.0 * iterations * width * width * in.m;
  const bool by_gram = !in.lengths && Gram<F>::cost(in.m, in.n, nullptr) < in.group_size * saving;
  const bool in_place = !by_gram && !in.x0 && in.reads_in_place();
  const Index signal_bytes = (4 * (in.n + in.m) + (by_gram ? 0 : 3 * width * width)) * sizeof(F);
  in.for_each_group(cost, [&](Index group, Matrix<F>& matrix, int threads) {
    if (!in_place) {
      matrix.pack_rows(threads);
      matrix.pack_atoms(threads);
    }
    std::optional<Gram<F>> gram;
    if (by_gram) gram.emplace(matrix, nullptr, threads);
    for_each_tile(in, group, threads, signal_bytes, cost, [&](TileShape shape) {
      const int fit_threads = in.group_size == 1 ? threads : shape.product_threads;
      return PursuitWorker<F>(in, group, matrix, gram ? &*gram : nullptr, shape, fit_threads);
    });
  });
}

}  // namespace greedy::GREEDY_ISA
