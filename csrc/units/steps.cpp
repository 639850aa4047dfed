#include "unit.h"
// Everything below is compiled for the instruction set.
#include "ops/add_gram.h"
#include "ops/column_lengths.h"
#include "ops/correlations.h"
#include "ops/keep_largest.h"
#include "ops/sparse_product.h"

GREEDY_UNIT(GREEDY_FIELD(add_gram), GREEDY_FIELD(correlations), GREEDY_FIELD(sparse_product),
            GREEDY_FIELD(column_lengths), GREEDY_FIELD(keep_largest))
