// The kernels, compiled for AVX-512.
#include "runtime.h"

#if defined(__x86_64__)
#define GREEDY_ISA avx512
#define GREEDY_VECTOR_BYTES 64

#ifdef __clang__
#pragma clang attribute push( \
    __attribute__((target("avx512f,avx512dq,avx512bw,avx512vl,avx2,fma,bmi,bmi2"))), apply_to = function)
#include "kernels.h"
#pragma clang attribute pop
#else
#pragma GCC target("avx512f,avx512dq,avx512bw,avx512vl,avx2,fma,bmi,bmi2")
#include "kernels.h"
#endif
#endif
