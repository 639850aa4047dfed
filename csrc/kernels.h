// The table of kernels. Each isa_*.cpp compiles this once, in a namespace of its own.
#pragma once

#include "ops/masked_lstsq.h"
#include "ops/projected_lstsq.h"
#include "ops/soft_topk_mask.h"
#include "ops/softsort.h"
#include "ops/softsort_apply.h"
#include "solvers/iht.h"
#include "solvers/omp.h"
#include "solvers/soft_iht.h"
#include "solvers/soft_omp.h"

namespace greedy::GREEDY_ISA {

using Kernel = void (*)(const Call&);

template <class F>
Kernel find_kernel(std::string_view name) {
  if constexpr (!kIsComplex<F>) {
    if (name == "softsort") return softsort<F>;
    if (name == "softsort_backward") return softsort_backward<F>;
    if (name == "soft_topk_mask") return soft_topk_mask<F>;
    if (name == "soft_topk_mask_backward") return soft_topk_mask_backward<F>;
    if (name == "softsort_apply") return softsort_apply<F>;
    if (name == "softsort_apply_backward") return softsort_apply_backward<F>;
  }
  if (name == "masked_lstsq") return masked_lstsq<F>;
  if (name == "masked_lstsq_backward") return masked_lstsq_backward<F>;
  if (name == "projected_lstsq") return projected_lstsq<F>;
  if (name == "projected_lstsq_backward") return projected_lstsq_backward<F>;
  if (name == "omp") return omp<F>;
  if (name == "iht") return iht<F>;
  if (name == "soft_omp") return soft_omp<F>;
  if (name == "soft_omp_backward") return soft_omp_backward<F>;
  if (name == "soft_iht") return soft_iht<F>;
  if (name == "soft_iht_backward") return soft_iht_backward<F>;
  return nullptr;
}

bool dispatch(std::string_view name, std::string_view type, const Call& call) {
  Kernel kernel = nullptr;
  if (type == "float32") kernel = find_kernel<float>(name);
  if (type == "float64") kernel = find_kernel<double>(name);
  if (type == "complex64") kernel = find_kernel<Complex<float>>(name);
  if (type == "complex128") kernel = find_kernel<Complex<double>>(name);
  if (kernel != nullptr) kernel(call);
  return kernel != nullptr;
}

}  // namespace greedy::GREEDY_ISA
