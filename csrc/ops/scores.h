// The arguments that the soft sorting ops share.
#pragma once

#include "math/soft_mask.h"

namespace greedy::GREEDY_ISA {

// scores (B, N) and tau (B or 1), which is finite and not negative.
template <class R>
struct Scores {
  explicit Scores(const Call& call)
      : batch(call.size("B")),
        n(call.size("N")),
        k(call.size("k")),
        scores_(call.input<R>("scores")),
        tau_(call.input<R>("tau")),
        tau_stride_(call.size("tau_stride")) {}

  const R* row(Index b) const { return scores_ + b * n; }
  R tau(Index b) const { return tau_[b * tau_stride_]; }

  const Index batch;
  const Index n;
  const Index k;

 private:
  const R* scores_;
  const R* tau_;
  Index tau_stride_;
};

// A large output that the kernel writes in full.
template <class T>
T* fresh_output(const Call& call, std::string_view name, Index count) {
  T* output = call.output<T>(name);
  prefer_huge_pages(output, count * sizeof(T));
  return output;
}

// The tape of these ops is each row's ranked positions. A first position of -1 marks a row of NaN.
inline void record_head(Position* tape, Index b, Index k, const Position* head, bool valid) {
  if (tape == nullptr) return;
  std::copy_n(head, k, tape + b * k);
  if (!valid) tape[b * k] = -1;
}

inline bool recall_head(const Position* tape, Index b, Index k, Index n, Position* head) {
  read_positions(tape + b * k, k, n, head);
  return tape[b * k] >= 0;
}

}  // namespace greedy::GREEDY_ISA
