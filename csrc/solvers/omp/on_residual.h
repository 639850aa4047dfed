// OMP on the residual: a product with A^H and a QR update a step. It is accurate for any matrix.
#pragma once

#include "solvers/omp/plan.h"
#include "solvers/omp/pursuit.h"

namespace greedy::GREEDY_ISA {

// Solves several signals together, so that they share each pass over the matrix.
//
// The residual rule needs A^H q for the newest direction q, and a signal of several vectors would need a
// product for each vector. So in both cases a pass computes only A^H q, and the correlations are moved by it.
// They are computed afresh once the residual has shrunk so far that their rounding errors could matter.
//
// A pass over a matrix that is too large for the cache is bound by memory, so it has room for more vectors.
// A forecast fills that room: a copy of the pursuit runs ahead on a shortlist, and the pass also takes each
// residual that the copy foresees. While the pursuit then chooses as foreseen, its next correlations are
// ready. So its choices never rest on the shortlist, as they do with `atoms_per_pass`.
template <class F>
class ResidualOmp {
 public:
  using R = Real<F>;

  GREEDY_COLD ResidualOmp(const OmpProblem<F>& in, const OmpPlan<F>& plan, const OmpOutputs<F>& out,
                          const Matrix<F>& matrix, RoundedMatrix* rounded, WeightCache<F>& weights,
                          TileShape shape)
      : in_(in),
        out_(out),
        tools_{in, matrix, weights},
        products_(in, matrix, rounded, weights, shape),
        columns_(matrix, in.k),
        most_foreseen_(plan.most_foreseen(shape.capacity)),
        vectors_(in.targets + moves_correlations() + most_foreseen_),
        slots_(shape.capacity),
        correlations_(shape.capacity * vectors_, in.n),
        energies_(in.by_residual ? 2 * shape.capacity : 0, in.n),
        foreseen_residuals_(shape.capacity * most_foreseen_, in.m),
        solutions_(in.targets, in.k) {
    if (in.atoms_per_pass == 1 && most_foreseen_ == 0) return;
    shortlist_.emplace(in, matrix, plan.listed_atoms);
    for (Slot& slot : slots_) slot.list.reserve(plan.listed_atoms);
  }

  void solve(const ScaledSignal<F>* signals, Index count) {
    mark(Path::kResidual);
    for (Index s = 0; s < count; ++s) start(s, signals[s]);
    for (Index running = count; running > 0;) {
      for (Index s = 0; s < count; ++s) {
        if (slots_[s].pursuit.is_running()) request(s);
      }
      products_.finish();
      for (Index s = 0; s < count; ++s) {
        if (!slots_[s].pursuit.is_running()) continue;
        in_.atoms_per_pass > 1 ? advance_on_list(s) : advance(s);
        if (slots_[s].pursuit.is_running()) continue;
        write(slots_[s].pursuit);
        --running;
      }
    }
  }

 private:
  // The state of one signal between passes.
  struct Slot {
    Pursuit<F> pursuit;
    Buffer<Position> list;  // the atoms of its shortlist
    bool has_energies = false;
    bool fresh = true;   // whether this pass computes the correlations from the residuals
    R fresh_energy = 0;  // the residuals' energy at the last pass that did so
    Index reach = 0;     // how many steps the next forecast tries to foresee
    Index foreseen = 0;  // how many steps the current forecast foresees
    Index held = 0;      // how many steps of the last forecast came true
    Position atoms[OmpPlan<F>::kMostForecastVectors];  // the atoms that the current forecast foresees
  };

  bool moves_correlations() const { return in_.by_residual || in_.targets > 1; }

  // Returns the correlations of slot s, from its vector `first` on. A slot stores those of its residuals, and
  // after them either those of the newest direction or those of the foreseen residuals.
  Bundle<F> correlations(Index s, Index first = 0) const {
    return {correlations_[s * vectors_ + first], in_.targets, correlations_.stride()};
  }
  AtomEnergies<R> energies(Index s) const {
    return in_.by_residual ? AtomEnergies<R>{energies_[2 * s], energies_[2 * s + 1]} : AtomEnergies<R>{};
  }

  void start(Index s, const ScaledSignal<F>& signal) {
    slots_[s].pursuit.start(tools_, signal);
    slots_[s].reach = most_foreseen_;
    if (!in_.by_residual) return;
    if (signal.mask() || !std::exchange(slots_[s].has_energies, true)) {
      tools_.matrix.squared_norms(signal.mask(), energies(s).whole);
    }
    energies(s).outside.copy(energies(s).whole);
  }

  void correlate(const Slot& slot, Vector<F> vector, Vector<F> output) {
    products_.add(vector, output, slot.pursuit.signal().b, slot.pursuit.progress());
  }

  // Queues the products that slot s needs from the next pass.
  void request(Index s) {
    Slot& slot = slots_[s];
    const IncrementalQR<F>& qr = slot.pursuit.qr();
    const Bundle<F> c = correlations(s);
    if (moves_correlations()) {
      const R energy = slot.pursuit.energy();
      slot.fresh = qr.rank() == 0 || energy < slot.fresh_energy / 256;
      if (slot.fresh) slot.fresh_energy = energy;
    }
    for (Index l = 0; slot.fresh && l < c.count; ++l) correlate(slot, qr.residual(l), c[l]);
    if (qr.rank() > 0 && (in_.by_residual || !slot.fresh)) correlate(slot, qr.newest_direction(), c[c.count]);
    slot.foreseen = 0;
    const Index steps = slot.pursuit.progress().steps;
    if (most_foreseen_ > 0 && steps > 0 && steps + 1 < in_.k) forecast(s);
  }

  // Foresees the next steps of slot s from the scores of its last one, and queues their residuals.
  GREEDY_APART void forecast(Index s) {
    Slot& slot = slots_[s];
    shortlist_->fill(slot.list, correlations(s, slot.held).first, slot.pursuit.weights(),
                     slot.pursuit.progress());
    shortlist_->use(slot.list);
    draft_.copy(slot.pursuit);
    while (slot.foreseen < slot.reach) {
      const std::optional<Position> atom = draft_.step_among(*shortlist_);
      if (!atom || !draft_.is_running()) return;
      const Vector<F> residual = foreseen_residuals_[s * most_foreseen_ + slot.foreseen];
      residual.copy(draft_.qr().residual());
      slot.atoms[slot.foreseen++] = *atom;
      correlate(slot, residual, correlations(s, slot.foreseen).first);
    }
  }

  void move_by_direction(Index s) const {
    const Bundle<F> c = correlations(s);
    const Vector<F> overlaps = c[c.count];
    for (Index l = 0; !slots_[s].fresh && l < c.count; ++l)
      c[l].add(overlaps, -slots_[s].pursuit.qr().newest_projection(l));
    if (!in_.by_residual) return;
    const Vector<R> outside = energies(s).outside;
    outside.assign([=](Index p)
                       GREEDY_LAMBDA { return outside[p] - real_product(overlaps[p], overlaps[p]); });
  }

  // Takes the steps whose correlations are ready.
  void advance(Index s) {
    Slot& slot = slots_[s];
    if (moves_correlations() && slot.pursuit.qr().rank() > 0) move_by_direction(s);
    for (slot.held = 0;; ++slot.held) {
      const Position atom = slot.pursuit.step(correlations(s, slot.held), energies(s));
      if (!slot.pursuit.is_running() || slot.held == slot.foreseen || atom != slot.atoms[slot.held]) break;
      mark(Path::kForecast);
    }
    if (slot.foreseen > 0) slot.reach = std::min(2 * slot.held + 1, most_foreseen_);
  }

  // Takes one step among all atoms, and then steps among the listed ones until a new list is due. A dry list
  // ends these early, so that the step that found it dry gets the next pass.
  void advance_on_list(Index s) {
    mark(Path::kShortlist);
    Pursuit<F>& pursuit = slots_[s].pursuit;
    const Progress& progress = pursuit.progress();
    if (in_.list_is_due(progress))
      shortlist_->fill(slots_[s].list, correlations(s).first, pursuit.weights(), progress);
    pursuit.step(correlations(s), {});
    shortlist_->use(slots_[s].list);
    while (pursuit.is_running() && !in_.list_is_due(progress)) {
      if (!pursuit.step_among(*shortlist_)) break;
    }
  }

  void write(const Pursuit<F>& pursuit) {
    if (!pursuit.is_valid()) return out_.write_invalid(pursuit.signal().b);
    const Bundle<F> x{Vector<F>(solutions_[0].data(), pursuit.progress().count), in_.targets,
                      solutions_.stride()};
    for (Index l = 0; l < x.count; ++l) x[l].read(pursuit.solution(l));
    out_.write(pursuit.signal(), pursuit.progress(), x,
               out_.reports() ? columns_.misfit(pursuit.signal(), pursuit.progress().atoms, x) : 0);
  }

  const OmpProblem<F>& in_;
  const OmpOutputs<F>& out_;
  typename Pursuit<F>::Tools tools_;
  Correlator<F> products_;
  FittedColumns<F> columns_;
  Index most_foreseen_;
  Index vectors_;  // how many vectors of correlations a slot has
  std::vector<Slot> slots_;
  Vectors<F> correlations_;
  Vectors<R> energies_;
  Vectors<F> foreseen_residuals_;
  Vectors<F> solutions_;
  std::optional<Shortlist<F>> shortlist_;
  Pursuit<F> draft_;  // the copy that runs ahead in a forecast
};

}  // namespace greedy::GREEDY_ISA
