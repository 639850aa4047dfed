#include "unit.h"
// Everything below is compiled for the instruction set.
#include "solvers/mp.h"

GREEDY_UNIT(GREEDY_FIELD(mp), GREEDY_FIELD(mp_values), GREEDY_FIELD(mp_values_backward))
