#include "unit.h"
// Everything below is compiled for the instruction set.
#include "ops/column_lengths.h"
#include "ops/correlations.h"
#include "ops/inner_products.h"
#include "ops/keep_largest.h"
#include "ops/sparse_product.h"

GREEDY_UNIT(GREEDY_FIELD(inner_products), GREEDY_FIELD(correlations), GREEDY_FIELD(sparse_product),
            GREEDY_FIELD(column_lengths), GREEDY_FIELD(keep_largest))
