// What the solvers share: parameters by layer and signal, selection scores, and the loop over tiles.
#pragma once

#include "ops/matrix_gradient.h"

namespace greedy::GREEDY_ISA {

// An optional array (layers or 1, B or 1, ...), passed with its two strides.
template <class T>
class Layered {
 public:
  GREEDY_COLD Layered(const Call& call, const std::string& name)
      : data_(call.output<T>(name)),
        layer_stride_(data_ ? call.size_or(name + "_layer", 0) : 0),
        signal_stride_(data_ ? call.size_or(name + "_stride", 0) : 0) {}

  explicit operator bool() const { return data_ != nullptr; }
  // The entries for one layer and signal, or null if the array is absent.
  T* at(Index layer, Index b) const { return data_ + layer * layer_stride_ + b * signal_stride_; }

 private:
  T* data_;
  Index layer_stride_;
  Index signal_stride_;
};

// The arguments of a solver that selects k atoms in each of its layers.
template <class F>
struct Problem : System<F> {
  using Number = F;
  using R = Real<F>;

  GREEDY_COLD Problem(const Call& call, Index layers, Order order = Order::kByRow)
      : System<F>(call, order),
        call(call),
        k(call.size("k")),
        layers(layers),
        kept(call.size("kept")),
        weights(call, "weights") {}

  // Where the iterate after a layer is in the result or its gradient; negative if it is not kept.
  Index iterate_offset(Index b, Index layer) const {
    const Index slot = layer - (layers - kept);
    return slot < 0 ? -1 : (b * kept + slot) * this->n;
  }

  // Soft selection drops entries below this exponent: all of them together are under the rounding error.
  R least_exponent() const { return static_cast<R>(std::log(kEpsilon<R> / (4.0 * this->n))); }

  const Call& call;
  const Index k;
  const Index layers;
  const Index kept;  // how many of the last iterates the result (B, kept, N) holds
  const Layered<const R> weights;
};

// scores = |weights * u|. `weights` may be null.
template <class F>
GREEDY_APART void selection_scores(Vector<F> u, const Real<F>* weights, Vector<Real<F>> scores) {
  if (weights == nullptr) return scores.assign([=](Index p) GREEDY_LAMBDA { return magnitude(u[p]); });
  Index p = 0;
  for_each_vector<Real<F>>(u.size(), [&](Index j, auto extent) GREEDY_LAMBDA {
    scores[p] = magnitude(u[p]) * absolute(load(weights + j, extent));
    ++p;
  });
}

// Adds to the gradients of u and, unless it is null, of the weights. At 0 a magnitude has the slope 0.
// All vectors are over `live`, but for the row `grad_all_weights`, whose scratch is `room`.
template <class F>
GREEDY_APART void selection_scores_backward(const Subset& live, Vector<F> u, const Real<F>* weights,
                                            Vector<Real<F>> grad_scores, Vector<F> grad_u,
                                            Real<F>* grad_all_weights, Vector<Real<F>> room) {
  using R = Real<F>;
  const Vec<R> zero{};
  R* grad_weights = live.gather(grad_all_weights, room);
  for_each_vector<R>(u.size(), [&](Index j, auto extent) GREEDY_LAMBDA {
    const Index p = static_cast<std::size_t>(j) / kWidth<F>;
    const Vec<R> grad = grad_scores[p];
    const Vec<R> weight = weights ? load(weights + j, extent) : zero + 1;
    const Vec<R> size = magnitude(u[p]);
    if constexpr (kIsComplex<F>) {
      grad_u[p] = add_product(grad_u[p], u[p] * (size != 0 ? 1 / size : zero), grad * absolute(weight));
    } else {
      grad_u[p] += (u[p] > 0 ? grad : (u[p] < 0 ? -grad : zero)) * absolute(weight);
    }
    if (grad_weights == nullptr) return;
    const Vec<R> signed_size = weight > 0 ? size : (weight < 0 ? -size : zero);
    store(grad_weights + j, load(grad_weights + j, extent) + grad * signed_size, extent);
  });
  live.put_back(grad_weights, grad_all_weights);
}

// The consecutive signals that one thread takes through a whole solve together.
struct Tile {
  Index first;
  Index count;
};

// How a solver's worker is set up.
struct TileShape {
  Index capacity;       // the most signals that it works on at once
  int product_threads;  // above 1 where the threads split each product instead of the signals
};

// How the signals of one matrix are shared among the threads.
struct TilePlan {
  // A small matrix needs few signals a pass, which leaves the cache to them.
  static constexpr Index kSmallMatrixBytes = kCacheBytes / 4;
  static constexpr Index kSignalsForSmallMatrix = 8;
  static constexpr Index kSignalsForLargeMatrix = 32;
  // Threads that split the products meet at each, which stalls on a busy machine. Only a large matrix pays.
  static constexpr Index kLeastBytesToSplit = 8 * kCacheBytes;
  static constexpr Index kMostScratchBytes = 1 << 25;
  static constexpr Index kLeastTilesPerThread = 8;  // before a tile may exceed the capacity

  // `signal_bytes` is the scratch memory for one signal. A tile holds up to `fillings` times the capacity,
  // for a worker that finds many signals already solved. With `must_split`, one thread takes all tiles.
  template <class F>
  TilePlan(const System<F>& in, int all_threads, Index signal_bytes, Index fillings, bool must_split = false)
      : signals(in.group_size) {
    const Index matrix_bytes = in.m * in.n * sizeof(F);
    const bool split =
        must_split || (matrix_bytes > kLeastBytesToSplit && signals < kBlockSignals<F> * all_threads);
    const Index wanted = matrix_bytes <= kSmallMatrixBytes ? kSignalsForSmallMatrix : kSignalsForLargeMatrix;
    threads = split ? 1 : all_threads;
    shape.product_threads = split ? all_threads : 1;
    shape.capacity =
        std::min({wanted, ceil_div(signals, threads), ceil_div(kMostScratchBytes, signal_bytes)});
    const Index affordable = signals / (kLeastTilesPerThread * threads * shape.capacity);
    size = shape.capacity * std::clamp<Index>(affordable, 1, fillings);
  }

  Index count() const { return ceil_div(signals, size); }
  Tile tile(Index group, Index i) const {
    return {group * signals + i * size, std::min(size, signals - i * size)};
  }

  Index signals;
  Index size;   // the signals in a full tile
  int threads;  // how many threads take tiles
  TileShape shape;
};

// Calls worker.solve(tile) over a group's signals, on a worker from make_worker(shape) for each thread.
// `signal_cost` is a rough count of operations for one signal.
template <class F, class MakeWorker>
void for_each_tile(const System<F>& in, Index group, int threads, Index signal_bytes, Index signal_cost,
                   MakeWorker make_worker, Index fillings = 1) {
  const TilePlan plan(in, threads, signal_bytes, fillings);
  parallel(plan.threads, plan.count(), plan.size * signal_cost, [&](Queue& queue) {
    auto worker = make_worker(plan.shape);
    for (Index i; queue.next(i);) worker.solve(plan.tile(group, i));
  });
}

// Runs either pass of a solver that multiplies by both A and A^H. A Worker(in, matrix, shape) solves each
// tile, and in the backward pass adds to the gradient of A.
template <class Worker, class In>
void solve_in_tiles(const In& in) {
  using F = typename In::Number;
  const MatrixGradient<F> grad_A(in.call);
  const Index cost = in.layers * (in.m * in.n / 8 + 1024);
  in.for_each_group(cost, [&](Index group, Matrix<F>& matrix, int threads) {
    if (!in.reads_in_place()) matrix.pack_rows(threads);
    matrix.pack_atoms(threads);
    const TilePlan plan(in, threads, in.signal_bytes(), 1, !grad_A.affords(threads));
    grad_A.sum_over(group, plan.count(), plan.size * cost, plan.threads, plan.shape.product_threads, [&] {
      return [&, worker = Worker(in, matrix, plan.shape)](Index i, OuterProducts<F>* sum) mutable {
        worker.solve(plan.tile(group, i), sum);
      };
    });
  });
}

}  // namespace greedy::GREEDY_ISA
