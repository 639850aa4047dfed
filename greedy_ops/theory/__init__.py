"""The quantities in the paper's two theorems, and a temperature to train at.

The gaps and bounds are computed in double precision, for a matrix `A`, and carry no gradient. The paper
assumes unit columns and no weights. Other columns and weights scale the terms where its proofs use that.
"""

from greedy_ops.theory._theorems import Gaps, coherence, iht_gaps, iht_tau, omp_gaps, omp_tau
from greedy_ops.theory._transition import Transition, suggest_tau

__all__ = ["Gaps", "Transition", "coherence", "iht_gaps", "iht_tau", "omp_gaps", "omp_tau", "suggest_tau"]
