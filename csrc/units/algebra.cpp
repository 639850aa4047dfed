#include "unit.h"
// Everything below is compiled for the instruction set.
#define GREEDY_SHARED  // the other units declare these templates `extern`
#include "math/normal_equations.h"
#include "math/qr.h"
#include "ops/matrix_gradient.h"

GREEDY_UNIT(Entry{})
