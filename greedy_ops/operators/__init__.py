"""What the solvers and nets take in place of the matrix `A`.

They also take SciPy and PyLops `LinearOperator`s and SciPy sparse matrices as they are, without gradients.
"""

from greedy_ops.operators._dictionary import Dictionary
from greedy_ops.operators._dot_test import dot_test
from greedy_ops.operators._fourier import PartialFourier
from greedy_ops.operators._operator import Operator

__all__ = ["Dictionary", "Operator", "PartialFourier", "dot_test"]
