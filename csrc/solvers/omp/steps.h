// The two halves of a step of OMP, for a matrix-free operator. Python applies the operator between them.
#pragma once

#include "math/qr.h"
#include "solvers/omp/scores.h"

namespace greedy::GREEDY_ISA {

// Finds each signal's atom of best score that is not in its row of `taken` (B, steps), where -1 is no atom.
// `correlations` is (B, L, N). They are divided by the signal's norm, so that their squares stay in range.
template <class F>
void best_atom(const Call& call) {
  using R = Real<F>;
  const Index n = call.size("N");
  const Index targets = call.size("L");
  const Index steps = call.size("steps");
  const F* all_correlations = call.input<F>("correlations");
  const Layered<const R> all_weights(call, "weights");
  const R* norms = call.input<R>("norms");
  const Index* taken = call.input<Index>("taken");
  Index* best_atoms = call.output<Index>("atom");
  R* best_scores = call.output<R>("score");
  R* strengths = call.output<R>("strength");
  parallel(call.threads, call.size("B"), targets * n, [&](Queue& queue) {
    const Vectors<R> storage(1, n);
    const Vector<R> scores = storage[0];
    for (Index b; queue.next(b);) {
      const F* correlations = all_correlations + b * targets * n;
      const R* weights = all_weights.at(0, b);
      const R scale = 1 / larger(norms[b], std::numeric_limits<R>::min());
      for_each_vector<R>(n, [&](Index j, auto extent) GREEDY_LAMBDA {
        Vec<R> energy{};
        for (Index l = 0; l < targets; ++l) {
          const Pack<F> c = load(correlations + l * n + j, extent) * scale;
          energy += real_product(c, c);
        }
        scores[j / kLanes<R>] = square_root(energy) * (weights ? load(weights + j, extent) : broadcast<R>(1));
      });
      for (Index i = b * steps; i < (b + 1) * steps; ++i) {
        if (taken[i] >= 0) scores.set(taken[i], 0);
      }
      const Choice<R> choice = Scorer<F>::largest(scores, nullptr);
      best_atoms[b] = choice.atom;
      best_scores[b] = choice.score;
      strengths[b] = choice.score / (weights ? absolute(weights[choice.atom]) : 1) * norms[b];
    }
  });
}

// One step of Gram-Schmidt for each signal, on state that the caller keeps. `basis` (B, capacity, pitch) is
// aligned, and holds `rank` vectors in packs. The step turns `column` (B, m) into the next one, writes its
// column of R to `triangle` (B, rank + 1), and takes its `projection` out of `residual` (B, m). If `kept` is
// 0 or the column depends on the basis, then `kept` becomes 0, the vector is zero and its pivot is 1.
// `probe` (B, rank + 1) is that of extend_probe(), and gets its last entry.
template <class F>
void append_column(const Call& call) {
  using R = Real<F>;
  const Index m = call.size("m");
  const Index rank = call.size("rank");
  const Index capacity = call.size("capacity");
  const Index stride = call.size("pitch") / kWidth<F>;
  Pack<F>* bases = fresh_output<Pack<F>>(call, "basis", rank == 0 ? call.size("B") * capacity * stride : 0);
  const F* columns = call.input<F>("column");
  F* residuals = call.output<F>("residual");
  F* triangles = call.output<F>("triangle");
  F* probes = call.output<F>("probe");
  F* projections = call.output<F>("projection");
  std::uint8_t* kept = call.output<std::uint8_t>("kept");
  parallel(call.threads, call.size("B"), (rank + 4) * m, [&](Queue& queue) {
    const Vectors<F> storage(1, m);
    const Vector<F> residual = storage[0];
    const Buffer<F> overlaps(rank + 1);
    for (Index b; queue.next(b);) {
      const auto basis = [=](Index i) { return bases + (b * capacity + i) * stride; };
      const Vector<F> direction(basis(rank), m);
      F* triangle = triangles + b * (rank + 1);
      direction.read(columns + b * m);
      fill_zeros(triangle, rank);
      const R whole = squared_norm(direction);
      R rest = whole;
      // Cancellation is what spoils orthogonality, and a second pass repairs it.
      for (int pass = 0; kept[b] && pass < (rest < whole / 2 ? 2 : 1); ++pass) {
        dot_rows(rank, basis, direction, [&](Index i, F value) { overlaps[i] = value; });
        combine_rows(direction, direction.data(), rank, basis, [&](Index i) { return -overlaps[i]; });
        for (Index i = 0; i < rank; ++i) triangle[i] = triangle[i] + overlaps[i];
        rest = squared_norm(direction);
      }
      kept[b] = kept[b] &&
                extend_probe(probes + b * (rank + 1), rank, triangle, square_root(whole), square_root(rest));
      const R pivot = kept[b] ? square_root(rest) : 1;
      kept[b] ? direction.scale(1 / pivot) : direction.clear();
      if (!kept[b]) fill_zeros(triangle, rank);
      triangle[rank] = from_real<F>(pivot);
      residual.read(residuals + b * m);
      projections[b] = dot(direction, residual);
      residual.add(direction, -projections[b]);
      // A small residual would otherwise be swamped by what rounding has left of it within the span.
      dot_rows(rank + 1, basis, residual, [&](Index i, F value) { overlaps[i] = value; });
      combine_rows(residual, residual.data(), rank + 1, basis, [&](Index i) { return -overlaps[i]; });
      residual.write(residuals + b * m);
    }
  });
}

}  // namespace greedy::GREEDY_ISA
