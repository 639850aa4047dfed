from torch import Tensor

from greedy_ops.backends.plain.linalg import IncrementalQR, poison


def projected_lstsq(columns: Tensor, y: Tensor) -> Tensor:
    """The coefficients (B, n) of y (B, m) on columns (B, n, m)."""
    qr = IncrementalQR(y)
    for column in columns.unbind(1):
        qr.append(column)
    return qr.coefficients() * poison(y, columns)
