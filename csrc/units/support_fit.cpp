#include "unit.h"
// Everything below is compiled for the instruction set.
#include "ops/column_norms.h"
#include "ops/support_fit.h"

GREEDY_UNIT(GREEDY_FIELD(support_fit), GREEDY_FIELD(support_fit_backward), GREEDY_FIELD(column_norms))
