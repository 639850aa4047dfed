// The kernels, compiled for AVX2.
#include "runtime.h"

#if defined(__x86_64__)
#define GREEDY_ISA avx2
#define GREEDY_VECTOR_BYTES 32

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma,bmi,bmi2"))), apply_to = function)
#include "kernels.h"
#pragma clang attribute pop
#else
#pragma GCC target("avx2,fma,bmi,bmi2")
#include "kernels.h"
#endif
#endif
