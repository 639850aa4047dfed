// A tape of k ranked positions for each row. A first position of -1 marks a row of NaN.
#pragma once

#include "math/positions.h"

namespace greedy::GREEDY_ISA {

inline void record_head(Position* tape, Index b, Index k, const Position* head, bool valid) {
  if (tape == nullptr) return;
  std::copy_n(head, k, tape + b * k);
  if (!valid) tape[b * k] = -1;
}

inline bool recall_head(const Position* tape, Index b, Index k, Index n, Position* head) {
  const Position* row = tape + b * k;
  for (Index i = 0; i < k; ++i) head[i] = within(row[i], n);
  return row[0] >= 0;
}

}  // namespace greedy::GREEDY_ISA
