// Finds the best atoms of a large real matrix by products of bytes, and then scores those few exactly.
//
// Let a' and r' be an atom and a residual, rounded to small integers times a scale. Then
//   |a^T r - a'^T r'| <= |a - a'| |r| + |a'| |r - r'|,
// so only the atoms whose upper bound reaches a known score can be the best.
#pragma once

#include "math/adjoints.h"
#include "solvers/omp/scores.h"

namespace greedy::GREEDY_ISA {

// What is known of a vector once it is rounded.
struct Rounding {
  float scale;   // the value of the integer 1
  float error;   // the length of what was lost, with a margin for the rounding of a product in float32
  float length;  // that of the rounded vector
  int sum;       // that of its integers
};

// Rounds v to integers in -most..most, and writes each as a byte with `offset` added.
inline Rounding round_to_bytes(Vector<float> v, int most, int offset, Bytes* bytes) {
  constexpr float kRounder = 3 << 22;  // adding it leaves no bits for a fraction
  Vec<float> peaks = broadcast(kNegligible<float>), lost{}, kept{};
  for (Index p = 0; p < v.packs(); ++p) peaks = larger(peaks, absolute(v[p]));
  const float scale = lane_max(peaks) / most;
  Ints<float> sums{};
  for (Index p = 0; p < v.packs(); ++p) {
    const Vec<float> exact = v[p] * (1 / scale), shifted = exact + kRounder, rounded = shifted - kRounder;
    const Ints<float> integers = (Ints<float>(shifted) & 0x7fffff) - (1 << 22);
    bytes[p] = __builtin_convertvector(integers + offset, Bytes);
    lost += (exact - rounded) * (exact - rounded);
    kept += rounded * rounded;
    sums += integers;
  }
  const float length = square_root(lane_sum(kept)) * scale;
  return {scale, square_root(lane_sum(lost)) * scale + 4 * kNoise<float> * length, length, lane_sum(sums)};
}

// A matrix in signed bytes, which all threads share. The residuals are unsigned bytes of 7 or 8 bits.
class RoundedMatrix {
 public:
  // The atoms of the matrix must be packed.
  GREEDY_COLD RoundedMatrix(const Matrix<float>& matrix, int bits, int threads)
      : offset(1 << (bits - 1)),
        quads_(ceil_div(matrix.rows(), 4)),
        panels_(ceil_div(matrix.columns(), kPanel)),
        entries_(panels_ * (quads_ + 1) * kPacks),
        atoms_(3, panels_ * kPanel),
        exact_(matrix.line(0), matrix.rows(), matrix.columns(), matrix.order()) {
    parallel(threads, panels_, kPanel * matrix.rows(), [&](Queue& queue) {
      const Buffer<Bytes> bytes(packs_for<float>(matrix.rows()));
      for (Index panel; queue.next(panel);) {
        for (Index j = panel * kPanel; j < (panel + 1) * kPanel; ++j) {
          const Rounding atom = round_to_bytes(matrix.atom(std::min(j, matrix.columns() - 1)), 127, 0, bytes);
          store_atom(j, j < matrix.columns() ? atom : Rounding{}, bytes);
        }
      }
    });
  }

  Vector<float> errors() const { return atoms_[kErrors]; }
  Vector<float> lengths() const { return atoms_[kLengths]; }

  // A residual in bytes, and where its estimated correlations go.
  struct Request {
    const Bytes* bytes;
    Rounding rounding;
    Vector<float> output;
  };

  void multiply(const Request* requests, Index count, int threads) const {
    parallel(threads, panels_, kPacks * quads_ * count, [&](Queue& queue) {
      for (Index panel; queue.next(panel);) {
        const char* upcoming = reinterpret_cast<const char*>(first_row(panel + 1));
        for_each_block<kBlockSignals<float>>(count, [&](Index first, auto size) GREEDY_LAMBDA {
          offset == 128 ? multiply_block<8, size.value>(panel, requests + first, upcoming)
                        : multiply_block<7, size.value>(panel, requests + first, upcoming);
        });
      }
    });
  }

  // The matrix in float32, whose rows are packed only once some residual needs them.
  const Matrix<float>& exact() {
    const std::lock_guard<std::mutex> lock(packing_);
    if (!exact_.has_rows()) exact_.pack_rows(1);
    return exact_;
  }

  const int offset;  // added to the integers of a residual, which makes them positive

 private:
  static constexpr int kPacks = kPanelPacks<float>;
  static constexpr Index kPanel = kPacks * kLanes<float>;
  enum { kScales, kErrors, kLengths };  // the vectors in atoms_

  // A panel's first row cancels the residuals' offset. In each later one, a lane holds four entries of an
  // atom.
  Ints<float>* first_row(Index panel) const { return entries_.data() + panel * (quads_ + 1) * kPacks; }

  void store_atom(Index j, Rounding atom, const Bytes* bytes) const {
    std::int32_t* column = reinterpret_cast<std::int32_t*>(first_row(j / kPanel)) + j % kPanel;
    column[0] = -offset * atom.sum;
    for (Index q = 0; q < quads_; ++q) column[(q + 1) * kPanel] = quad_at(bytes, q);
    atoms_[kScales].set(j, atom.scale);
    atoms_[kErrors].set(j, atom.error);
    atoms_[kLengths].set(j, atom.length);
  }

  GREEDY_INLINE static std::int32_t quad_at(const Bytes* bytes, Index q) {
    std::int32_t quad;
    __builtin_memcpy(&quad, reinterpret_cast<const char*>(bytes) + 4 * q, sizeof quad);
    return quad;
  }

  // Also prefetches the memory from `upcoming` on, and moves that pointer past what it fetched.
  template <int kBits, int kSignals>
  GREEDY_APART void multiply_block(Index panel, const Request* requests, const char*& upcoming) const {
    const Ints<float>* row = first_row(panel);
    const char* ahead = upcoming;
    Ints<float> sums[kSignals][kPacks];
    GREEDY_UNROLL for (int s = 0; s < kSignals; ++s) {
      GREEDY_UNROLL for (int p = 0; p < kPacks; ++p) sums[s][p] = row[p];
    }
    for (Index q = 0; q < quads_; ++q, ahead += 64) {
      __builtin_prefetch(ahead, 0, 2);
      row += kPacks;
      GREEDY_UNROLL for (int s = 0; s < kSignals; ++s) {
        const Ints<float> quad = Ints<float>{} + quad_at(requests[s].bytes, q);
        GREEDY_UNROLL for (int p = 0; p < kPacks; ++p) sums[s][p] =
            add_quads<kBits>(sums[s][p], quad, row[p]);
      }
    }
    upcoming = ahead;
    GREEDY_UNROLL for (int s = 0; s < kSignals; ++s) {
      GREEDY_UNROLL for (int p = 0; p < kPacks; ++p) {
        const Index pack = panel * kPacks + p;
        const Vec<float> sum = __builtin_convertvector(sums[s][p], Vec<float>) * requests[s].rounding.scale;
        if (pack < requests[s].output.packs()) requests[s].output[pack] = sum * atoms_[kScales][pack];
      }
    }
  }

  Index quads_;  // the groups of four rows
  Index panels_;
  Buffer<Ints<float>> entries_;
  Vectors<float> atoms_;
  Matrix<float> exact_;
  std::mutex packing_;
};

// Correlations of which only the best matters. They are exact for every atom that could be the best.
// Where a coherent matrix leaves too many of those, it computes all exactly, and then rests from screening.
class Screen {
 public:
  GREEDY_COLD Screen(const OmpProblem<float>& in, const Matrix<float>& matrix, RoundedMatrix& rounded,
                     WeightCache<float>& weights, TileShape shape)
      : in_(in),
        matrix_(matrix),
        rounded_(rounded),
        weights_(weights),
        threads_(shape.product_threads),
        most_contenders_(in.n / 32 + 8),
        contenders_(most_contenders_ + 64),
        bytes_(shape.capacity * packs_for<float>(in.m)) {}

  // output = A^T r for signal b, by the next finish(). The atoms that are `taken` cannot be the best.
  void add(Vector<float> r, Vector<float> output, Index b, const Progress& taken) {
    Bytes* bytes = bytes_.data() + requests_.size() * r.packs();
    requests_.push_back({bytes, round_to_bytes(r, rounded_.offset - 1, rounded_.offset, bytes), output});
    signals_.push_back({r, b, &taken});
  }

  GREEDY_APART void finish() {
    const Index count = requests_.size();
    const bool screens = --passes_of_rest_ < 0;
    if (screens) rounded_.multiply(requests_.data(), count, threads_);
    checkpoint(count * in_.m * in_.n / 64);
    std::vector<Product<float, float>> unsettled;
    for (Index s = 0; s < count; ++s) {
      if (screens && settle(signals_[s], requests_[s])) continue;
      unsettled.push_back({signals_[s].residual, requests_[s].output});
    }
    if (screens && 2 * Index(unsettled.size()) > count) passes_of_rest_ = last_rest_ = 2 * last_rest_ + 1;
    if (unsettled.empty()) {
      last_rest_ = 0;
    } else {
      mark(Path::kDenseProduct);
      multiply(rounded_.exact().adjoint_panels(), unsettled.data(), unsettled.size(), threads_);
    }
    requests_.clear();
    signals_.clear();
  }

 private:
  struct Signal {
    Vector<float> residual;
    Index b;
    const Progress* taken;
  };

  // Makes the estimates exact for the atoms that could be the best. Returns false if there are too many.
  bool settle(const Signal& signal, const RoundedMatrix::Request& request) {
    const Vector<float> c = request.output, errors = rounded_.errors(), lengths = rounded_.lengths();
    const Vec<float>* weights = weights_.get(signal.taken->steps, signal.b);
    const Choice<float> leader = scorer_.best({c, 1, 0}, weights, {}, *signal.taken);
    if (!(leader.score > 0 && leader.score < kInfinity<float>)) return false;
    const auto score = [&](Vec<float> correlation, Index p) GREEDY_LAMBDA {
      const Vec<float> weighted = weights ? correlation * weights[p] : correlation;
      return in_.positive ? weighted : absolute(weighted);
    };
    const Vec<float> exact = broadcast(dot(matrix_.atom(leader.atom), signal.residual));
    const Vec<float> known =
        broadcast(score(exact, leader.atom / kLanes<float>)[leader.atom % kLanes<float>]);
    const float error = request.rounding.error, length = request.rounding.length + error;
    const Index count =
        find_positions<float>(in_.n, contenders_, most_contenders_, [&](Index j, auto) GREEDY_LAMBDA {
          const Index p = static_cast<std::size_t>(j) / kLanes<float>;
          const Vec<float> doubt = errors[p] * length + lengths[p] * error;
          return not_below(score(c[p], p) + absolute(score(doubt, p)), known);
        });
    if (count > most_contenders_) return false;
    dot_rows(
        count, [&](Index i) { return matrix_.atom(contenders_[i]).data(); }, signal.residual,
        [&](Index i, float value) { c.set(contenders_[i], value); });
    mark(Path::kScreen);
    return true;
  }

  const OmpProblem<float>& in_;
  const Matrix<float>& matrix_;
  RoundedMatrix& rounded_;
  WeightCache<float>& weights_;
  Scorer<float> scorer_{in_};
  int threads_;
  Index most_contenders_;
  Buffer<Position> contenders_;
  Buffer<Bytes> bytes_;
  std::vector<RoundedMatrix::Request> requests_;
  std::vector<Signal> signals_;
  Index passes_of_rest_ = 0;
  Index last_rest_ = 0;
};

// Adjoints, by a screen if the call has a RoundedMatrix. Only the best correlations are then exact.
template <class F>
class Correlator {
 public:
  GREEDY_COLD Correlator(const OmpProblem<F>& in, const Matrix<F>& matrix, RoundedMatrix* rounded,
                         WeightCache<F>& weights, TileShape shape)
      : exact_(matrix, shape.product_threads) {
    if constexpr (std::is_same_v<F, float>) {
      if (rounded) screen_.emplace(in, matrix, *rounded, weights, shape);
    }
  }

  void add(Vector<F> r, Vector<F> output, Index b, const Progress& taken) {
    if constexpr (std::is_same_v<F, float>) {
      if (screen_) return screen_->add(r, output, b, taken);
    }
    exact_.add(r, output);
  }
  void finish() { screen_ ? screen_->finish() : exact_.finish(); }

 private:
  Adjoints<F> exact_;
  std::optional<Screen> screen_;
};

}  // namespace greedy::GREEDY_ISA
