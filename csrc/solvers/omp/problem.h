// The arguments of OMP, one signal in working units, and the outputs.
//
// A signal is L vectors that share a support: `omp` has L = 1, and `somp` any. The energy of a vector is
// its squared norm, and that of a signal is the sum over its vectors.
#pragma once

#include "math/columns.h"
#include "solvers/problem.h"

namespace greedy::GREEDY_ISA {

// A view of some vectors of one size, a fixed number of packs apart.
template <class F>
struct Bundle {
  Vector<F> first;
  Index count;
  Index stride;

  GREEDY_INLINE Vector<F> operator[](Index i) const { return {first.data() + i * stride, first.size()}; }

  // Returns the sum over the vectors of the squared magnitude of one entry.
  GREEDY_INLINE Real<F> energy_at(Position atom) const {
    Real<F> sum = 0;
    for (Index i = 0; i < count; ++i) sum += real_product((*this)[i].get(atom), (*this)[i].get(atom));
    return sum;
  }
};

// The values of greedy_ops.Status.
enum class Status : Index { kCompleted = 0, kConverged = 1, kExhausted = 2, kInvalid = 4 };

// The atoms that a signal holds, and the steps that it has taken.
struct Progress {
  explicit Progress(Index k = 0) : atoms(k) {}

  void restart() {
    count = steps = 0;
    met_tol = false;
  }
  bool holds(Position atom) const { return std::find(atoms.data(), atoms + count, atom) != atoms + count; }

  Buffer<Position> atoms;
  Index count = 0;
  Index steps = 0;  // exceeds `count` if atoms have left a positive fit
  bool met_tol = false;
};

template <class F>
struct OmpProblem : Problem<F> {
  using R = Real<F>;

  GREEDY_COLD explicit OmpProblem(const Call& call)
      : Problem<F>(call, call.size("k"), call.size("A_transposed") ? Order::kByAtom : Order::kByRow),
        targets(call.size_or("L", 1)),
        by_atom(call.size("A_transposed")),
        positive(call.size("positive")),
        by_residual(call.size("by_residual")),
        atoms_per_pass(read_atoms_per_pass(call)),
        max_steps(std::max(this->k, call.size_or("max_steps", 0))),
        most_gram_bytes(call.size("most_gram_bytes")),
        gram(call.input<F>("gram")),
        tol(call.input<R>("tol")),
        tol_stride(call.size_or("tol_stride", 0)),
        observed(call.input<std::uint8_t>("observed")),
        observed_stride(call.size_or("observed_stride", 0)) {}

  // A shortlist holds this many atoms for each step that it serves.
  static constexpr Index kListedPerStep = 64;

  // A list of all atoms gives exact OMP.
  static Index read_atoms_per_pass(const Call& call) {
    const Index steps = call.size_or("atoms_per_pass", 1);
    return steps >= ceil_div(call.size("N"), kListedPerStep) ? 1 : steps;
  }
  // Whether a listed atom correlates with the residual less than half as well as a random direction would.
  bool is_weak(R strength, R atom_energy, R residual_energy) const {
    return strength <= square_root(atom_energy) * square_root(residual_energy / (4 * this->m));
  }
  bool goes_on(const Progress& progress) const {
    return progress.count < this->k && progress.steps < max_steps && !progress.met_tol;
  }
  bool list_is_due(const Progress& progress) const { return progress.steps % atoms_per_pass == 0; }

  const Index targets;  // L, the number of vectors in a signal
  const bool by_atom;   // whether the atoms of A are contiguous, and not its rows
  const bool positive;
  const bool by_residual;
  const Index atoms_per_pass;
  const Index max_steps;  // above k if a positive fit may replace the atoms that leave it
  const Index most_gram_bytes;
  const F* const gram;  // (G, N, N), or null
  const R* const tol;   // (B or 1), or null
  const Index tol_stride;
  const std::uint8_t* const observed;  // (B or 1, m), or null
  const Index observed_stride;
};

// A signal in units of a power of two near its largest entry, with zeros where it is not observed.
template <class F>
class ScaledSignal {
 public:
  using R = Real<F>;

  GREEDY_APART void read(const OmpProblem<F>& in, Index index) {
    const Index packs = packs_for<F>(in.m);
    storage_.reserve(in.targets * packs);
    b = index;
    y = {Vector<F>(storage_, in.m), in.targets, packs};
    for (Index l = 0; l < y.count; ++l) y[l].read(in.y(b * y.count + l));
    if (in.observed) read_mask(in.observed + b * in.observed_stride);
    const Vector<F> whole(storage_, y.count * packs * kWidth<F>);
    unit = whole.rescale();
    energy = squared_norm(whole);
    const double tol = in.tol ? static_cast<double>(in.tol[b * in.tol_stride]) / unit : -1;
    squared_tol = tol >= 0 ? tol * tol : -1;
  }

  // Returns 1 for each observed row and 0 for the others, or null if all rows are observed.
  const R* mask() const { return reinterpret_cast<const R*>(mask_.data()); }
  GREEDY_INLINE void hide_unobserved(Vector<F> v) const {
    if (const Vec<R>* mask = mask_) v.assign([=](Index p) GREEDY_LAMBDA { return v[p] * mask[p]; });
  }
  // A squared correlation from the Gram matrix may be rounding error if it is at most noise() times the
  // atom's energy.
  R noise() const { return kNoise<R> * kNoise<R> * energy; }
  // Whether a residual of this energy is the rounding error of a fit that took so many steps.
  bool is_fitted(R residual_energy, Index steps) const {
    return residual_energy <= fitted_level<R>(steps) * fitted_level<R>(steps) * energy;
  }

  // Whether an estimate of the residual's energy is too near `squared_tol` to decide. It comes from
  // subtractions, so its error is about the signal's energy times kNoise and the growth of rounding errors.
  bool is_near_tol(double estimate, R growth) const {
    return std::abs(estimate - squared_tol) <= 4 * growth * kNoise<R> * energy;
  }

  Index b = 0;  // the signal's place in the batch
  Bundle<F> y{};
  R unit = 1;
  R energy = 0;
  double squared_tol = -1;  // the residual's energy at which the signal stops, or -1

 private:
  GREEDY_APART void read_mask(const std::uint8_t* observed) {
    mask_.reserve(y.stride);
    const Vector<R> mask(mask_, y.first.size());
    mask[y.stride - 1] = Vec<R>{};
    for (Index i = 0; i < mask.size(); ++i) mask.set(i, std::min<int>(observed[i], 1));
    Vec<R>* parts = reinterpret_cast<Vec<R>*>(storage_.data());
    for (Index l = 0; l < y.count; ++l) {
      for (Index p = 0; p < y.stride * kParts<F>; ++p, ++parts)
        *parts = mask[p / kParts<F>] != 0 ? *parts : Vec<R>{};
    }
  }

  Buffer<Pack<F>> storage_;
  Buffer<Vec<R>> mask_;
};

// The columns of a signal's atoms, with the residuals that they leave.
template <class F>
class FittedColumns : public Columns<F> {
 public:
  GREEDY_COLD FittedColumns(const Matrix<F>& matrix, Index most)
      : Columns<F>(matrix, most), residual_(1, matrix.rows()) {}

  // Returns the residual of vector l for the coefficients x. The buffer is reused by the next call.
  Vector<F> residual(const ScaledSignal<F>& signal, Index l, Vector<F> x) const {
    this->subtract(signal.y[l].data(), x, residual_[0]);
    signal.hide_unobserved(residual_[0]);
    return residual_[0];
  }

  // The energy of all residuals, for coefficients x of these atoms.
  GREEDY_APART Real<F> misfit(const ScaledSignal<F>& signal, const Position* atoms, Bundle<F> x) {
    this->use(atoms, x.first.size());
    Real<F> sum = 0;
    for (Index l = 0; l < x.count; ++l) sum += squared_norm(residual(signal, l, x[l]));
    return sum;
  }

 private:
  Vectors<F> residual_;
};

// x (B, T, L, N), support (B, k), values (B, L, k), and the report of each signal if that is wanted.
template <class F>
class OmpOutputs {
 public:
  using R = Real<F>;

  GREEDY_COLD explicit OmpOutputs(const OmpProblem<F>& in)
      : k_(in.k),
        counts_steps_(in.max_steps == in.k),
        n_(in.n),
        targets_(in.targets),
        dense_size_(in.kept * in.targets * in.n),
        x_(fresh_output<F>(in.call, "x", in.batch * dense_size_)),
        support_(fresh_output<Index>(in.call, "support", in.batch * k_)),
        values_(fresh_output<F>(in.call, "values", in.batch * targets_ * k_)),
        iterations_(in.call.template output<Index>("iterations")),
        residual_norm_(in.call.template output<R>("residual_norm")),
        status_(in.call.template output<Status>("status")) {}

  bool reports() const { return status_ != nullptr; }

  // Zeroing a tile at a time lets the processor skip reading the memory first.
  void clear(Tile tile) const {
    fill_zeros(x_ + tile.first * dense_size_, tile.count * dense_size_);
    fill_zeros(values_ + tile.first * targets_ * k_, tile.count * targets_ * k_);
  }

  // Writes a solved signal. `energy` is that of its residual, and only the report uses it.
  GREEDY_APART void write(const ScaledSignal<F>& signal, const Progress& progress, Bundle<F> x,
                          R energy) const {
    const Index count = progress.count;
    const R unit = signal.unit;
    write_support(signal.b, progress);
    for (Index l = 0; l < x.count; ++l) {
      F* values = values_ + (signal.b * targets_ + l) * k_;
      for (Index i = 0; i < count; ++i) values[i] = x[l].get(i) * unit;
      if (dense_size_ == 0) continue;
      F* dense = x_ + signal.b * dense_size_ + l * n_;
      for (Index i = 0; i < count; ++i) dense[progress.atoms[i]] = values[i];
    }
    const Status unconverged =
        (counts_steps_ ? progress.steps : count) < k_ ? Status::kExhausted : Status::kCompleted;
    // The solver judged `tol` by a residual that was rounded in another order than this one.
    const R misfit = square_root(energy), slack = progress.met_tol ? square_root(signal.noise()) : 0;
    const bool converged = signal.squared_tol >= 0 && misfit <= square_root(signal.squared_tol) + slack;
    report(signal.b, progress.steps, misfit * unit, converged ? Status::kConverged : unconverged);
  }

  GREEDY_COLD void write_invalid(Index b) const {
    write_support(b, Progress());
    fill(values_ + b * targets_ * k_, targets_ * k_, not_a_number<F>());
    fill(x_ + b * dense_size_, dense_size_, not_a_number<F>());
    report(b, 0, kNaN<R>, Status::kInvalid);
  }

 private:
  // The support is padded with -1, or in a report with the lowest atoms that it lacks.
  void write_support(Index b, const Progress& progress) const {
    const Index k = k_;
    Index* support = support_ + b * k;
    Index at = 0;
    for (; at < progress.count; ++at) support[at] = progress.atoms[at];
    if (!reports()) return fill(support + at, k - at, Index{-1});
    for (Index atom = 0; at < k; ++atom) {
      Index end = atom + k - at;  // where this run of unused atoms ends
      for (Index i = 0; i < progress.count; ++i) end = support[i] >= atom ? std::min(end, support[i]) : end;
      for (; atom < end; ++atom) support[at++] = atom;
    }
  }

  void report(Index b, Index steps, R residual_norm, Status status) const {
    if (!reports()) return;
    iterations_[b] = steps;
    residual_norm_[b] = residual_norm;
    status_[b] = status;
  }

  Index k_;
  bool counts_steps_;  // whether k is a number of steps, and not of atoms that remain
  Index n_;
  Index targets_;
  Index dense_size_;
  F* x_;
  Index* support_;
  F* values_;
  Index* iterations_;
  R* residual_norm_;
  Status* status_;
};

}  // namespace greedy::GREEDY_ISA
