// One row of softsort: softmax(-|s - scores| / tau), where s is the score at the row's own position.
#pragma once

#include "math/decay.h"
#include "math/vector.h"

namespace greedy::GREEDY_ISA {

// Entries whose exponent is below `least` are 0.
template <class R>
void soft_row(const R* scores, Index n, Position own, R tau, R least, R* row) {
  const R centre = scores[own];
  if (tau == 0 || centre == -kInfinity<R>) {
    fill_zeros(row, n);
    row[own] = centre != -kInfinity<R>;
    return;
  }
  const Decay<R> decay(tau, least);
  const double total = sum_over_vectors<R>(n, [=](Index j, auto extent) GREEDY_LAMBDA {
    const Vec<R> weight = decay(-absolute(load(scores + j, extent, -kInfinity<R>) - centre));
    store(row + j, weight, extent);
    return weight;
  });
  const R scale = static_cast<R>(1 / total);
  for_each_vector<R>(
      n, [=](Index j, auto extent) GREEDY_LAMBDA { store(row + j, load(row + j, extent) * scale, extent); });
}

// Adds the row's part to the gradient of the scores, and returns its part of the gradient of tau.
// A score that equals the row's own counts as larger if its position is lower.
template <class R>
double soft_row_backward(const R* scores, Index n, Position own, R tau, const R* row, const R* grad,
                         R* grad_scores, bool wants_tau) {
  const R centre = scores[own];
  if (tau == 0 || centre == -kInfinity<R>) return 0;
  const R coldness = coldness_of(tau);
  const R mean = static_cast<R>(sum_over_vectors<R>(n, [=](Index j, auto extent) GREEDY_LAMBDA {
    const Vec<R> weight = load(row + j, extent);
    return weight != 0 ? weight * load(grad + j, extent) : weight;
  }));
  // The gradient of each exponent, over tau.
  const auto slope_at = [=](Index j, auto extent) GREEDY_LAMBDA {
    const Vec<R> weight = load(row + j, extent);
    return weight != 0 ? weight * (load(grad + j, extent) - mean) * coldness : weight;
  };
  grad_scores[own] -= static_cast<R>(sum_over_vectors<R>(n, [=](Index j, auto extent) GREEDY_LAMBDA {
    const Vec<R> slope = slope_at(j, extent);
    const Vec<R> score = load(scores + j, extent);
    const Ints<R> position = positions_from<R>(j);
    const Vec<R> tied = position > own ? slope : (position < own ? -slope : Vec<R>{});
    const Vec<R> signed_slope = score < centre ? slope : (score > centre ? -slope : tied);
    store(grad_scores + j, load(grad_scores + j, extent) + signed_slope, extent);
    return signed_slope;
  }));
  if (!wants_tau) return 0;
  return sum_over_vectors<R>(n, [=](Index j, auto extent) GREEDY_LAMBDA {
    const Vec<R> slope = slope_at(j, extent);
    return slope != 0 ? absolute(load(scores + j, extent) - centre) * coldness * slope : slope;
  });
}

}  // namespace greedy::GREEDY_ISA
