// Which path of OMP runs when. Every threshold of that choice is here, and each was measured.
//
// A call uses the Gram matrix if that costs less than the products that it replaces, if it fits in memory,
// and if all signals observe the same rows. Each signal then goes to the first of these solvers that applies
// and does not decline it. A solver declines a signal whose atoms are too coherent for its accuracy.
//
//   GramOmp       With the Gram matrix, for many steps of exact, plain OMP on long rows.
//   CholeskyOmp   With the Gram matrix, for every variant but `atoms_per_pass`.
//   ResidualOmp   Always. It multiplies by a packed copy of A, or by A in place if few vectors share a pass.
//                 If A is also far larger than the cache, a forecast makes one pass serve several steps.
//                 Many signals in a large float32 matrix are screened by products of bytes instead.
#pragma once

#include "math/gram.h"
#include "solvers/omp/screen.h"

namespace greedy::GREEDY_ISA {

template <class F>
class OmpPlan {
 public:
  // A pass over a matrix that is not in the cache takes little longer for this many vectors than for one.
  static constexpr Index kMostForecastVectors = 8;

  GREEDY_COLD explicit OmpPlan(const OmpProblem<F>& in)
      : listed_atoms(in.atoms_per_pass > 1 ? in.kListedPerStep * in.atoms_per_pass
                                           : std::clamp(in.n / kAtomsPerForecastAtom, kLeastListedInForecast,
                                                        kMostListedInForecast)),
        given_gram(in.observed ? nullptr : in.gram),
        uses_gram(in.observed_stride == 0 && in.atoms_per_pass == 1 && !in.call.size_or("screen_bits", 0) &&
                  gram_pays(in)),
        screen_bits(uses_gram ? 0 : bits_of_screen(in)),
        packs_rows(builds_gram() || (!screen_bits && packing_rows_pays(in, uses_gram))),
        packs_atoms(builds_gram() || screen_bits || in.group_size * atoms_read(in) > in.n / 2),
        tries_gram_omp(in.targets == 1 && !in.positive && !in.by_residual && in.k >= kLeastBoundedSteps &&
                       in.n * kEntryBytes > kLongestCholeskyRowBytes),
        forecasts(!packs_rows && !screen_bits && in.targets == 1 && !in.by_residual &&
                  in.atoms_per_pass == 1 && in.n >= kLeastForecastAtoms &&
                  matrix_bytes(in) > kLeastForecastBytes) {}

  // How many steps each signal may foresee, if this many signals share a pass.
  Index most_foreseen(Index signals) const {
    return forecasts ? std::max<Index>(kMostForecastVectors / signals - 1, 0) : 0;
  }

  // Packs a group's matrix as planned, and returns its Gram matrix if the call uses one.
  std::optional<Gram<F>> prepare(Matrix<F>& matrix, Index group, int threads) const {
    if (packs_rows) matrix.pack_rows(threads);
    if (packs_atoms) matrix.pack_atoms(threads);
    const F* given = given_gram ? given_gram + group * matrix.columns() * matrix.columns() : nullptr;
    try {
      if (uses_gram) return Gram<F>(matrix, given, threads);
    } catch (const std::bad_alloc&) {
      // Memory has run short since the plan was made, so the signals are solved on their residuals.
    }
    return std::nullopt;
  }

  // Returns the matrix in bytes if the call screens, else null. It must have been prepared.
  std::unique_ptr<RoundedMatrix> round(const Matrix<F>& matrix, int threads) const {
    if constexpr (std::is_same_v<F, float>) {
      if (screen_bits) return std::make_unique<RoundedMatrix>(matrix, screen_bits, threads);
    }
    return nullptr;
  }

  const Index listed_atoms;   // the size of a shortlist, for `atoms_per_pass` or for a forecast
  const F* const given_gram;  // the caller's Gram matrices, or null if there are none that apply
  const bool uses_gram;
  const int screen_bits;  // of the residuals in a screen, or 0 if there is none
  const bool packs_rows;
  const bool packs_atoms;
  const bool tries_gram_omp;
  const bool forecasts;

 private:
  static constexpr Index kEntryBytes = sizeof(F);

  // With shorter rows or fewer steps, GramOmp's bounds cost more than the rows that they spare.
  static constexpr Index kLongestCholeskyRowBytes = 3072;
  static constexpr Index kLeastBoundedSteps = 20;
  static constexpr Index kLeastForecastBytes = 16 * kCacheBytes;
  static constexpr Index kLeastForecastAtoms = 2048;
  static constexpr Index kAtomsPerForecastAtom = 128;
  static constexpr Index kLeastListedInForecast = 32;
  static constexpr Index kMostListedInForecast = 512;

  // With several signals each thread reads all of A. From beyond the cache, that makes a product with few
  // vectors this many times as slow, but no slower than one with `kVectorsHidingMemory`.
  static constexpr Index kStreamingSlowdown = 3;
  static constexpr Index kVectorsHidingMemory = 16;

  // Packing the rows pays from this many vectors in a pass. It takes more of them if there is only one pass,
  // or if the packed copy is too large for the cache.
  static constexpr Index kLeastPackedVectors = 3;
  static constexpr Index kLeastPackedVectorsIfCostly = 7;
  static constexpr Index kMostCheaplyPackedBytes = 8 * kCacheBytes;
  // Up to these sizes the loops of a product in place are short, so the rows are always packed.
  static constexpr Index kShortRowEntries = 256;
  static constexpr Index kSmallTransposedBytes = kCacheBytes / 8;

  // A screen pays for its copies of A from this many products with a vector, and for its bounds on such
  // sizes.
  static constexpr Index kLeastScreenedProducts = 192;
  static constexpr Index kLeastScreenedAtoms = 1024;
  static constexpr Index kLeastScreenedRows = 128;
  static constexpr Index kMostScreenedRows = 1 << 15;  // so that no sum leaves 32 bits

  // Tests force a screen by the argument "screen_bits".
  static int bits_of_screen(const OmpProblem<F>& in) {
    if (!std::is_same_v<F, float> || in.targets > 1 || in.by_residual || in.m > kMostScreenedRows) return 0;
    const bool pays = GREEDY_X86_BYTES >= 32 && in.n >= kLeastScreenedAtoms && in.m >= kLeastScreenedRows &&
                      in.group_size >= kLeastPackedVectors &&
                      in.group_size * passes(in) >= kLeastScreenedProducts;
    return std::min<Index>(in.call.size_or("screen_bits", pays ? 8 : 0), most_quad_bits());
  }

  static Index matrix_bytes(const OmpProblem<F>& in) { return in.m * in.n * kEntryBytes; }
  bool builds_gram() const { return uses_gram && !given_gram; }

  static Index passes(const OmpProblem<F>& in) { return ceil_div(in.k, in.atoms_per_pass); }
  // How many single atoms a signal reads from A.
  Index atoms_read(const OmpProblem<F>& in) const {
    return in.k + (in.atoms_per_pass > 1 ? passes(in) * listed_atoms : 0);
  }

  // Costs are in multiply-adds of a dense product. A step on the Gram matrix reads k / 2 rows on average, at
  // a third of that speed. A screen is as fast as if A had fewer rows.
  bool gram_pays(const OmpProblem<F>& in) const {
    const double on_gram = (in.k - 1) * std::min(1.5 * in.k, 0.75 * in.m) * in.n;
    const double rows = bits_of_screen(in) ? in.m / (bits_of_screen(in) == 8 ? 3.5 : 1.8) + 48 : in.m;
    const double on_residual = (in.k - 1.0) * in.n * rows;
    const bool streams = in.group_size > 1 && matrix_bytes(in) > 2 * kCacheBytes;
    const Index slowed = std::min(kStreamingSlowdown * in.group_size, kVectorsHidingMemory);
    const Index vectors = std::max(in.group_size, streams ? slowed : 0);
    return Gram<F>::cost(in.m, in.n, given_gram, in.most_gram_bytes) <
           on_residual * vectors - on_gram * in.group_size;
  }

  static bool packing_rows_pays(const OmpProblem<F>& in, bool has_one_pass) {
    if (in.by_atom ? matrix_bytes(in) < kSmallTransposedBytes : in.n <= kShortRowEntries) return true;
    const bool costly = has_one_pass || matrix_bytes(in) > kMostCheaplyPackedBytes;
    return in.group_size * in.targets >= (costly ? kLeastPackedVectorsIfCostly : kLeastPackedVectors);
  }
};

}  // namespace greedy::GREEDY_ISA
