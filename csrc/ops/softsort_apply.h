// softsort_apply: (K V) / (K 1) in sorted order, for values (B, N, D), by the recurrences of SortedKernel.
// Only the head is sorted. The tail reaches the rows through one sum, of its values weighted by e.
#pragma once

#include "math/soft_mask.h"
#include "ops/head_tape.h"
#include "ops/rows.h"

namespace greedy::GREEDY_ISA {

// One row of scores against its values. T is a double, or a vector that carries several columns at once.
template <class R, class T>
class SortedProduct {
 public:
  explicit SortedProduct(const Call& call)
      : n_(call.size("N")),
        k_(call.size("k")),
        width_(call.size("D")),
        kernel_(k_),
        head_(k_),
        inverse_(k_),
        values_(k_),
        above_(k_),
        below_(k_),
        tail_(1, n_),
        row_(1, width_),
        tail_sums_(ceil_div(width_, kColumns)) {}

  // The caller puts the positions of the k largest scores here, by rank.
  Position* head() const { return head_; }

  void forward(ScaledScores<R> scores, const R* values, R* result) {
    const Index rows = prepare(scores, values);
    const double* inverse = inverse_;
    fill_zeros(result + rows * width_, (k_ - rows) * width_);
    for (Index column = 0; column < width_ && rows > 0; column += kColumns) {
      sweep_values(values, column);
      for (Index i = 0; i < rows; ++i)
        put(result, i, column, (values_[i] + above_[i] + below_[i]) * inverse[i]);
    }
  }

  // With h_i = g_i / Z_i and w_i = <h_i, result_i>, the gradient of K_il is <h_i, V_l> - w_i.
  // Returns the gradient of tau.
  double backward(ScaledScores<R> scores, const R* values, const R* grad, R* grad_scores, R* grad_values) {
    const Index rows = prepare(scores, values);
    fill_zeros(grad_scores, n_);
    if (grad_values) fill_zeros(grad_values, n_ * width_);
    if (rows == 0) return 0;

    const double* inverse = inverse_;
    means_.reserve(k_);
    slopes_.reserve(k_);
    double* w = means_;
    double* slope = slopes_;
    fill_zeros(w, rows);
    fill_zeros(slope, rows);
    scaled_grad_.reserve(k_);
    T* h = scaled_grad_;
    double of_origin = 0;
    for (Index column = 0; column < width_; column += kColumns) {
      sweep_values(values, column);
      for (Index i = 0; i < rows; ++i) {
        h[i] = take(grad, i, column) * inverse[i];
        w[i] += total(h[i] * (values_[i] + above_[i] + below_[i])) * inverse[i];
        slope[i] -= total(h[i] * (below_[i] - above_[i]));
      }
      kernel_.sweep([=](Index i) GREEDY_LAMBDA { return h[i]; }, above_.data(), below_.data());
      for (Index i = 0; i < rows; ++i) {
        slope[i] -= total(values_[i] * (below_[i] - above_[i]));
        if (grad_values) put(grad_values, head_[i], column, h[i] + above_[i] + below_[i]);
      }
      put(row(), 0, column, h[rows - 1] + above_[rows - 1]);
      of_origin += total((h[rows - 1] + above_[rows - 1]) * values_[rows - 1]);
    }

    const auto [above, below] = sweep_scalars([](Index) { return 1.0; }, tail_weight_);
    for (Index i = 0; i < rows; ++i) slope[i] += w[i] * (below[i] - above[i]);
    sweep_scalars([=](Index i) { return w[i]; }, 0);
    const R coldness = scores.tau == 0 ? 0 : coldness_of(scores.tau);
    differentiate_tail(values, w[rows - 1] + above[rows - 1] - of_origin, coldness, grad_scores, grad_values);
    const double of_tail = tail_moment(scores.values, tail_end_, head_[rows - 1], coldness, grad_scores);
    for (Index i = 0; i < rows; ++i) {
      slope[i] += below[i] - above[i];
      grad_scores[head_[i]] = static_cast<R>(slope[i] * coldness);
    }
    return -of_tail - kernel_.moment(slope) * coldness;
  }

 private:
  static constexpr Index kColumns = sizeof(T) / sizeof(double);
  static constexpr Index kRun = 16;  // how many rows of the tail are summed before the sum moves to doubles
  static constexpr Index kAhead = 2048 / sizeof(R);

  R* row() const { return row_[0].reals(); }  // scratch with an entry for each column

  // Sweeps one column, and returns its sums from above and below. These overwrite `above_` and `below_`.
  template <class Values>
  std::pair<const double*, const double*> sweep_scalars(Values values, double tail) {
    double* above = reinterpret_cast<double*>(above_.data());
    double* below = reinterpret_cast<double*>(below_.data());
    kernel_.sweep(values, above, below, tail);
    return {above, below};
  }

  // Makes K, the tail's sums and 1 / Z. Returns how many rows of the result are not masked.
  Index prepare(ScaledScores<R> scores, const R* values) {
    kernel_.prepare(scores.values, head_, k_, scores.tau);
    if (kernel_.size() == 0) return 0;
    tail_end_ = kernel_.size() == k_ && k_ < n_ ? n_ : 0;
    sum_tail(scores, values);
    const auto [above, below] = sweep_scalars([](Index) { return 1.0; }, tail_weight_);
    for (Index i = 0; i < kernel_.size(); ++i) inverse_[i] = 1 / (1 + above[i] + below[i]);
    return kernel_.size();
  }

  // The tail's values count from those of the head's last score, so that a common offset costs no digits.
  const R* origin_of(const R* values) const { return values + head_[kernel_.size() - 1] * width_; }

  // A NaN among the values of the unmasked scores spoils its column, even at the weight 0.
  void sum_tail(ScaledScores<R> scores, const R* values) {
    const R* s = scores.values;
    R* e = tail_[0].reals();
    const Decay<R> decay(scores.tau, kLeastExponent<R>);
    tail_weight_ = scores.tau == 0 ? 0 : weigh_tail(s, tail_end_, head_[k_ - 1], decay, e, {{s, s, s}});
    if (scores.tau == 0) fill_zeros(e, tail_end_);
    const R* origin = origin_of(values);
    for (Index column = 0; column < width_; column += kColumns)
      tail_sums_[column / kColumns] = tail_end_ ? take(origin, 0, column) * tail_weight_ : T{};
    for (Index first = 0; first < tail_end_; first += kRun) {
      prefetch(values + first * width_ + kAhead, kRun * width_);
      const Index end = std::min(first + kRun, n_);
      for_each_vector<R>(width_, [&](Index column, auto extent) GREEDY_LAMBDA {
        const Vec<R> offset = load(origin + column, extent);
        Vec<R> sum{};
        for (Index j = first; j < end; ++j) {
          if (s[j] > -kInfinity<R>) sum += (load(values + j * width_ + column, extent) - offset) * e[j];
        }
        store(row() + column, sum);
      });
      for (Index column = 0; column < width_; column += kColumns)
        tail_sums_[column / kColumns] += take(row(), 0, column);
    }
    checkpoint(tail_end_ * width_);
  }

  // With H = (K h)_last in row(), the gradient of V_j is e_j H, and that of score j is
  // e_j (<H, V_j - origin> - mean) / tau, where `mean` is (K w)_last - <H, origin>.
  void differentiate_tail(const R* values, double mean, R coldness, R* grad_scores, R* grad_values) const {
    const R* e = tail_[0].reals();
    const R* origin = origin_of(values);
    for (Index j = 0; j < tail_end_; ++j) {
      if (e[j] == 0) continue;
      Vec<R> products{};
      for_each_vector<R>(width_, [&, pull = row(), weight = e[j]](Index column, auto extent) GREEDY_LAMBDA {
        const Vec<R> value = load(values + j * width_ + column, extent) - load(origin + column, extent);
        products += load(pull + column, extent) * value;
        if (grad_values) store(grad_values + j * width_ + column, load(pull + column) * weight, extent);
      });
      grad_scores[j] = static_cast<R>((lane_sum(products) - mean) * e[j] * coldness);
    }
  }

  void sweep_values(const R* values, Index column) {
    T* sorted = values_;
    for (Index i = 0; i < kernel_.size(); ++i) sorted[i] = take(values, head_[i], column);
    kernel_.sweep([=](Index i) GREEDY_LAMBDA { return sorted[i]; }, above_.data(), below_.data(),
                  tail_sums_[column / kColumns]);
    checkpoint(8 * k_);
  }

  GREEDY_INLINE T take(const R* matrix, Index row, Index column) const {
    const R* source = matrix + row * width_ + column;
    if constexpr (kColumns == 1) {
      return *source;
    } else {
      const int count = static_cast<int>(std::min(kColumns, width_ - column));
      const Vec<R> narrow = load(source, Partial{count});
      T wide{};
      GREEDY_UNROLL for (int lane = 0; lane < kColumns; ++lane) wide[lane] = narrow[lane];
      return wide;
    }
  }

  GREEDY_INLINE void put(R* matrix, Index row, Index column, T value) const {
    R* target = matrix + row * width_ + column;
    if constexpr (kColumns == 1) {
      *target = static_cast<R>(value);
    } else {
      Vec<R> narrow{};
      GREEDY_UNROLL for (int lane = 0; lane < kColumns; ++lane) narrow[lane] = static_cast<R>(value[lane]);
      store(target, narrow, Partial{static_cast<int>(std::min(kColumns, width_ - column))});
    }
  }

  static GREEDY_INLINE double total(T value) {
    if constexpr (kColumns == 1) {
      return value;
    } else {
      return lane_sum(value);
    }
  }

  Index n_;
  Index k_;
  Index width_;
  SortedKernel kernel_;
  Buffer<Position> head_;
  Buffer<double> inverse_;  // 1 / Z
  Buffer<T> values_;
  Buffer<T> above_;
  Buffer<T> below_;
  Vectors<R> tail_;  // e
  Vectors<R> row_;
  Buffer<T> tail_sums_;     // for each column, the sum of e_j V_j
  double tail_weight_ = 0;  // the sum of e
  Index tail_end_ = 0;      // N, or 0 if the head holds all the unmasked scores
  Buffer<T> scaled_grad_;
  Buffer<double> means_;
  Buffer<double> slopes_;
};

// Calls body(product, queue) on each thread, with the product that suits the number of columns.
template <class R, class Body>
void with_sorted_products(const Call& call, Body body) {
  const Index width = call.size("D");
  const Index cost = call.size("N") * (4 + width) + call.size("k") * (64 + 8 * width);
  parallel(call.threads, call.size("B"), cost, [&](Queue& queue) {
    if (width > 2) {
      SortedProduct<R, Vec<double>> product(call);
      body(product, queue);
    } else {
      SortedProduct<R, double> product(call);
      body(product, queue);
    }
  });
}

template <class R>
void softsort_apply(const Call& call) {
  const Index batch = call.size("B"), n = call.size("N"), k = call.size("k"), width = call.size("D");
  const R* values = call.input<R>("values");
  R* result = fresh_output<R>(call, "result", batch * k * width);
  Position* tape = call.output<Position>("head");
  with_sorted_products<R>(call, [&](auto& product, Queue& queue) {
    Scores<R> scores(call);
    Ranker<R> ranker(n, k);
    for (Index b; queue.next(b);) {
      const ScaledScores<R> row = scores.read(b);
      const bool valid = ranker.rank(row.values, product.head());
      record_head(tape, b, k, product.head(), valid);
      if (valid) {
        product.forward(row, values + b * n * width, result + b * k * width);
      } else {
        fill(result + b * k * width, k * width, kNaN<R>);
      }
    }
  });
}

template <class R>
void softsort_apply_backward(const Call& call) {
  const Index batch = call.size("B"), n = call.size("N"), k = call.size("k"), width = call.size("D");
  const Index size = n * width;
  const R* values = call.input<R>("values");
  const R* grad = call.input<R>("grad");
  const Position* tape = call.input<Position>("head");
  Rows<R>::expect_writes(call, "grad_scores");
  R* grad_values = fresh_output<R>(call, "grad_values", batch * size);
  R* grad_tau = call.output<R>("grad_tau");
  with_sorted_products<R>(call, [&](auto& product, Queue& queue) {
    Scores<R> scores(call);
    const Rows<R> grad_scores(call, "grad_scores");
    for (Index b; queue.next(b);) {
      const ScaledScores<R> row = scores.read(b);
      R* of_scores = grad_scores.room(b);
      R* of_values = grad_values ? grad_values + b * size : nullptr;
      double of_tau = kNaN<double>;
      if (recall_head(tape, b, k, n, product.head())) {
        of_tau = product.backward(row, values + b * size, grad + b * k * width, of_scores, of_values);
      } else {
        fill(of_scores, n, kNaN<R>);
        if (of_values) fill(of_values, size, kNaN<R>);
      }
      grad_scores.write(b, row.factor);
      if (grad_tau) grad_tau[b] = static_cast<R>(of_tau * row.factor);
    }
  });
}

}  // namespace greedy::GREEDY_ISA
