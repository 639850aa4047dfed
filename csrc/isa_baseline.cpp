// The kernels, compiled for what every CPU of the platform has: SSE2 or NEON.
#define GREEDY_ISA baseline
#define GREEDY_VECTOR_BYTES 16
#include "kernels.h"
