#include "unit.h"
// Everything below is compiled for the instruction set.
#include "ops/column_lengths.h"
#include "ops/correlations.h"

GREEDY_UNIT(GREEDY_FIELD(correlations), GREEDY_FIELD(column_lengths))
