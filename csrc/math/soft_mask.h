// The soft top-k mask of one row in O(N + k), given its head. The letters are those of docs/maths.md.
#pragma once

#include "math/decay.h"
#include "math/ranking.h"

namespace greedy::GREEDY_ISA {

// Products with K_il = exp(-|s_i - s_l| / tau) for decreasing s, as two recurrences. They run in double,
// since a decay just below 1 is applied once for each score.
class SortedKernel {
 public:
  explicit SortedKernel(Index capacity) : gaps_(1, capacity), decays_(1, capacity) {}

  // Makes K for the first `count` scores of the head, without those of -inf. With tau = 0, K is the identity.
  template <class R>
  void prepare(const R* scores, const Position* head, Index count, R tau) {
    while (count > 0 && scores[head[count - 1]] == -kInfinity<R>) --count;
    size_ = count;
    double* gaps = gaps_[0].reals();
    double* decays = decays_[0].reals();
    for (Index i = 0; i + 1 < count; ++i) gaps[i] = double{scores[head[i]]} - scores[head[i + 1]];
    coldness_ = coldness_of(tau);
    const Decay<double> decay(larger(tau, std::numeric_limits<R>::min()), kLeastExponent<R>);
    for_each_vector<double>(count - 1, [&](Index i, auto extent) GREEDY_LAMBDA {
      store(decays + i, tau == 0 ? Vec<double>{} : decay(-load(gaps + i, extent)));
    });
  }

  Index size() const { return size_; }
  double decay_after(Index i) const { return decays_[0].get(i); }

  // above_i sums K_il v(l) over l < i, and below_i over l > i. So K v = v + above + below, and the signed
  // product is S v = below - above. `tail` is below_last: the sum over any scores that follow these.
  template <class T, class Values>
  GREEDY_INLINE void sweep(Values v, T* above, T* below, T tail = T{}) const {
    const double* decays = decays_[0].reals();
    const Index last = size_ - 1;
    T from_above{};
    T from_below = tail;
    for (Index i = 0; i < last; ++i) {
      above[i] = from_above;
      below[last - i] = from_below;
      from_above = from_above * decays[i] + v(i) * decays[i];
      from_below = from_below * decays[last - i - 1] + v(last - i) * decays[last - i - 1];
    }
    above[last] = from_above;
    below[0] = from_below;
  }

  // The sum of (s_i - s_last) / tau * d_i. Summed by parts, it skips the gaps that nothing crosses, where
  // the partial sum of d is zero but for rounding.
  double moment(const double* d) const {
    double partial = 0;
    double total = 0;
    for (Index i = 0; i + 1 < size_; ++i) {
      partial = decay_after(i) > 0 ? partial + d[i] : 0;
      if (partial != 0) total += gaps_[0].get(i) * coldness_ * partial;
    }
    return total;
  }

 private:
  Index size_ = 0;
  double coldness_ = 0;
  Vectors<double> gaps_;  // s_i - s_{i+1}
  Vectors<double> decays_;
};

// Rows that the caller needs next. They are prefetched while the exponentials keep the processor busy.
template <class R>
struct Upcoming {
  const R* rows[3];
};

// Stores e in whole vectors, for a head that ends at the position `last`. It is 0 on the head. Returns its
// sum T.
template <class R>
double weigh_tail(const R* scores, Index n, Position last, Decay<R> decay, R* e, Upcoming<R> upcoming) {
  const R threshold = scores[last];
  const Vec<R> before_last = broadcast(threshold);
  const Vec<R> after_last = broadcast(next_above(threshold));  // past `last`, a tie is in the tail
  return sum_over_vectors<R>(n, [=](Index j, auto extent) GREEDY_LAMBDA {
    GREEDY_UNROLL for (int i = 0; i < 3; ++i) __builtin_prefetch(upcoming.rows[i] + j, 0, 2);
    const Vec<R> score = load(scores + j, extent, -kInfinity<R>);
    const Vec<R> limit = lane_numbers<R>() > static_cast<Position>(last - j) ? after_last : before_last;
    const Vec<R> weight = decay.where_below(score, limit, score - threshold);
    store(e + j, weight);
    return weight;
  });
}

// The sum over the tail of (v_j - s_k) / tau * dv_j, while the head's gradient is still zero.
template <class R>
double tail_moment(const R* scores, Index n, Position last, R coldness, const R* grad_scores) {
  const R threshold = scores[last];
  return sum_over_vectors<R>(n, [=](Index j, auto extent) GREEDY_LAMBDA {
    const Vec<R> slope = load(grad_scores + j, extent);
    return slope != 0 ? (load(scores + j, extent) - threshold) * coldness * slope : slope;
  });
}

template <class R>
class SoftMask {
 public:
  // Tail entries whose exponent is below `least` count as 0.
  SoftMask(Index n, Index k, R least) : k_(k), least_(least), kernel_(k), tail_(1, n), work_(kArrays, k) {}

  // Computes what `write` and `backward` share, for a row no longer than the constructor's n.
  // `scores` and `head` must outlive those calls.
  void prepare(const R* scores, Index n, const Position* head, R tau, Upcoming<R> upcoming) {
    n_ = n;
    scores_ = scores;
    head_ = head;
    hard_ = tau == 0;
    coldness_ = coldness_of(tau);
    kernel_.prepare(scores, head, k_, tau);
    const Index k = kernel_.size();
    if (hard_ || k == 0) return;
    T_ = weigh_tail(scores, n, head[k - 1], Decay<R>(tau, least_), tail_[0].reals(), upcoming);

    double* a = array(kA);
    double* inverse = array(kInverseZ);
    double* above = array(kAbove);
    double* below = array(kBelow);
    double product = a[k - 1] = 1;
    for (Index i = k - 2; i >= 0; --i) a[i] = product *= kernel_.decay_after(i);
    kernel_.sweep([](Index) { return 1.0; }, above, below);
    double* signed_ones = array(kSignedOnes);
    c_ = sum_over_vectors<double>(k, [=, T = T_](Index i, auto extent) GREEDY_LAMBDA {
      const auto at = [=](const double* values) GREEDY_LAMBDA { return load(values + i, extent); };
      const Vec<double> inverse_of_z = 1 / (1 + at(above) + at(below) + at(a) * T);
      store(inverse + i, inverse_of_z);
      store(signed_ones + i, at(below) - at(above));
      return at(a) * inverse_of_z;
    });
    kernel_.sweep([=](Index i) { return inverse[i]; }, array(kInverseAbove), array(kInverseBelow));
  }

  void write(R* mask) const {
    const Index k = kernel_.size();
    if (hard_ || k == 0) {
      fill_zeros(mask, n_);
      for (Index i = 0; i < k; ++i) mask[head_[i]] = 1;
      return;
    }
    const R* e = tail_[0].reals();
    const R c = static_cast<R>(c_);
    for_each_vector<R>(n_,
                       [=](Index j, auto extent) GREEDY_LAMBDA { store(mask + j, load(e + j) * c, extent); });
    for (Index i = 0; i < k; ++i) {
      mask[head_[i]] =
          static_cast<R>(array(kInverseZ)[i] + array(kInverseAbove)[i] + array(kInverseBelow)[i]);
    }
  }

  // Writes the gradient of the scores, and that of tau unless `grad_tau` is null.
  void backward(const R* grad, R* grad_scores, R* grad_tau) {
    const Index k = kernel_.size();
    if (hard_ || k == 0) {
      fill_zeros(grad_scores, n_);
      if (grad_tau) *grad_tau = 0;
      return;
    }
    const R* e = tail_[0].reals();
    const double G = sum_over_vectors<R>(n_, [=](Index j, auto extent) GREEDY_LAMBDA {
      const Vec<R> weight = load(e + j);
      return weight != 0 ? weight * load(grad + j, extent) : weight;
    });
    const R offset = static_cast<R>(differentiate_head(grad, G));
    const R c = static_cast<R>(c_);
    const R coldness = coldness_;
    for_each_vector<R>(n_, [=](Index j, auto extent) GREEDY_LAMBDA {
      const Vec<R> weight = load(e + j);
      const Vec<R> slope = weight * (load(grad + j, extent) * c - offset) * coldness;
      store(grad_scores + j, weight != 0 ? slope : weight, extent);
    });
    if (grad_tau) {
      const double of_tail = tail_moment(scores_, n_, head_[k - 1], coldness, grad_scores);
      *grad_tau = static_cast<R>(-of_tail - kernel_.moment(array(kSlope)) * coldness);
    }
    for (Index i = 0; i < k; ++i) grad_scores[head_[i]] = static_cast<R>(array(kSlope)[i] * coldness);
  }

 private:
  // The arrays with one entry for each score of the head.
  enum Array {
    kA,
    kInverseZ,
    kSignedOnes,
    kInverseAbove,
    kInverseBelow,
    kAbove,
    kBelow,
    kMean,
    kSlope,
    kArrays
  };
  double* array(Array which) const { return work_[which].reals(); }

  // Stores tau times the gradient of the head, and returns the sum of a_i mu_i / Z_i.
  double differentiate_head(const R* grad, double G) {
    const Index k = kernel_.size();
    const double* a = array(kA);
    const double* inverse = array(kInverseZ);
    double* above = array(kAbove);
    double* below = array(kBelow);
    double* scaled_mean = array(kMean);
    double* slope = array(kSlope);
    double* h = slope;
    for (Index i = 0; i < k; ++i) h[i] = grad[head_[i]];
    kernel_.sweep([=](Index i) { return h[i]; }, above, below);
    const double offset = sum_over_vectors<double>(k, [&](Index i, auto extent) GREEDY_LAMBDA {
      const auto at = [=](const double* values) GREEDY_LAMBDA { return load(values + i, extent); };
      const Vec<double> mu = (at(h) + at(above) + at(below) + at(a) * G) * at(inverse);
      const Vec<double> own_row = at(below) - at(above) - mu * at(array(kSignedOnes)) + at(a) * (G - mu * T_);
      store(slope + i, at(h) * (at(array(kInverseAbove)) - at(array(kInverseBelow))) - own_row * at(inverse));
      store(scaled_mean + i, mu * at(inverse));
      return at(a) * mu * at(inverse);
    });
    kernel_.sweep([=](Index i) { return scaled_mean[i]; }, above, below);
    for_each_vector<double>(k, [=](Index i, auto extent) GREEDY_LAMBDA {
      store(slope + i, load(slope + i) + (load(below + i, extent) - load(above + i, extent)));
    });
    return offset;
  }

  Index n_ = 0;
  Index k_;
  R least_;
  SortedKernel kernel_;
  Vectors<R> tail_;
  Vectors<double> work_;
  const R* scores_ = nullptr;
  const Position* head_ = nullptr;
  bool hard_ = false;
  R coldness_ = 0;
  double T_ = 0;
  double c_ = 0;
};

}  // namespace greedy::GREEDY_ISA
