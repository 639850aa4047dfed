"""Real and complex numbers in kernels, so that one source serves both.

Triton has no complex type. A number is the tuple `(real,)` or `(real, imaginary)`, and rows in memory are
`(pointer, stride)` or `(pointer, stride, 2)`. A tuple's length is known when the kernel is compiled.
"""

import triton
import triton.language as tl

INF = tl.constexpr(float("inf"))

NOISE = tl.constexpr(16)
"""A remainder shorter than NOISE * eps times its vector's norm is rounding error, as in every back end."""

# The interpreter's own casts of bfloat16 truncate, and lose subnormal numbers.
_INTERPRETED = tl.constexpr(triton.knobs.runtime.interpret)


@triton.jit
def program_rows(n_rows, ROWS: tl.constexpr):
    """Returns this program's rows as a column of 64-bit indices, and `live`: which of them exist."""
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    return row, row < n_rows


@triton.jit
def load_real(rows, row, column, mask):
    """Loads real rows, with 0 where masked. Half types arrive as float32."""
    value = tl.load(rows[0] + row * rows[1] + column, mask, other=0)
    if _INTERPRETED and value.dtype == tl.bfloat16:
        value = (value.to(tl.uint16, bitcast=True).to(tl.uint32) << 16).to(tl.float32, bitcast=True)
    elif value.dtype == tl.float16 or value.dtype == tl.bfloat16:
        value = value.to(tl.float32)
    return value


@triton.jit
def store_real(rows, row, column, value, mask):
    """Stores into real rows, rounding to the nearest number of their type."""
    if _INTERPRETED and rows[0].dtype.element_ty == tl.bfloat16:
        bits = value.to(tl.uint32, bitcast=True)
        bits = tl.where(value == value, (bits + 0x7FFF + ((bits >> 16) & 1)) >> 16, 0x7FC0)
        value = bits.to(tl.uint16).to(tl.bfloat16, bitcast=True)
    tl.store(rows[0] + row * rows[1] + column, value, mask)


@triton.jit
def _pairs(rows, row, column):
    """Returns the addresses of the real and imaginary parts, along a new last axis."""
    first = rows[0] + row * rows[1] + 2 * tl.cast(column, tl.int64)
    return tl.expand_dims(first, -1) + tl.arange(0, 2)


@triton.jit
def load(rows, row, column, mask):
    """Loads real or complex numbers, with 0 where masked."""
    if len(rows) == 3:
        real, imaginary = tl.split(tl.load(_pairs(rows, row, column), tl.expand_dims(mask, -1), other=0))
        return real, imaginary
    else:
        return (tl.load(rows[0] + row * rows[1] + column, mask, other=0),)


@triton.jit
def store(rows, row, column, a, mask):
    if len(rows) == 3:
        tl.store(_pairs(rows, row, column), tl.join(a[0], a[1]), tl.expand_dims(mask, -1))
    else:
        tl.store(rows[0] + row * rows[1] + column, a[0], mask)


@triton.jit
def vector_of(matrices, index, pitch):
    """Returns the rows that start at vector `index` of each matrix. Its vectors lie `pitch` numbers apart."""
    offset = tl.cast(index, tl.int64) * pitch
    if len(matrices) == 3:
        return matrices[0] + 2 * offset, matrices[1], matrices[2]
    else:
        return matrices[0] + offset, matrices[1]


@triton.jit
def row_of(rows, row):
    """Returns one row in the form of `rows`, with stride 0, so that every row index addresses it."""
    if len(rows) == 3:
        return rows[0] + row * rows[1], 0, rows[2]
    else:
        return rows[0] + row * rows[1], 0


@triton.jit
def from_real(value, rows):
    """Returns a real value as a number of the kind that `rows` holds."""
    if len(rows) == 3:
        return value, tl.full(value.shape, 0, value.dtype)
    else:
        return (value,)


@triton.jit
def real_zeros(like, rows):
    """Returns zeros of the shape of `like` and the real type of `rows`."""
    return tl.full(like.shape, 0, rows[0].dtype.element_ty)


@triton.jit
def zeros(like, rows):
    return from_real(real_zeros(like, rows), rows)


@triton.jit
def plus(a, b):
    if len(a) == 2:
        return a[0] + b[0], a[1] + b[1]
    else:
        return (a[0] + b[0],)


@triton.jit
def minus(a, b):
    if len(a) == 2:
        return a[0] - b[0], a[1] - b[1]
    else:
        return (a[0] - b[0],)


@triton.jit
def scaled(a, factor):
    if len(a) == 2:
        return a[0] * factor, a[1] * factor
    else:
        return (a[0] * factor,)


@triton.jit
def plus_scaled(a, b, factor):
    """a + factor * b, in one rounding."""
    if len(a) == 2:
        return tl.fma(b[0], factor, a[0]), tl.fma(b[1], factor, a[1])
    else:
        return (tl.fma(b[0], factor, a[0]),)


@triton.jit
def times(a, b):
    if len(a) == 2:
        return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]
    else:
        return (a[0] * b[0],)


@triton.jit
def conj(a):
    if len(a) == 2:
        return a[0], -a[1]
    else:
        return a


@triton.jit
def dot(a, b):
    """Re(conj(a) * b), entry by entry."""
    if len(a) == 2:
        return a[0] * b[0] + a[1] * b[1]
    else:
        return a[0] * b[0]


@triton.jit
def total(a, axis: tl.constexpr):
    if len(a) == 2:
        return tl.sum(a[0], axis, keep_dims=True), tl.sum(a[1], axis, keep_dims=True)
    else:
        return (tl.sum(a[0], axis, keep_dims=True),)


@triton.jit
def either(condition, a, b):
    if len(a) == 2:
        return tl.where(condition, a[0], b[0]), tl.where(condition, a[1], b[1])
    else:
        return (tl.where(condition, a[0], b[0]),)


@triton.jit
def only(condition, a):
    """`a` where the condition holds, else 0."""
    if len(a) == 2:
        return tl.where(condition, a[0], 0.0), tl.where(condition, a[1], 0.0)
    else:
        return (tl.where(condition, a[0], 0.0),)


@triton.jit
def root(value):
    """The correctly rounded square root: in float32, `tl.sqrt` is an approximation."""
    if value.dtype == tl.float32:
        return tl.sqrt_rn(value)
    else:
        return tl.sqrt(value)


@triton.jit
def reciprocal(value):
    """1 / value where the value is positive, else 0."""
    return tl.where(value > 0, 1.0 / value, 0.0)


@triton.jit
def magnitude(a):
    """|a|. The parts are scaled by a power of two, so that their squares neither overflow nor underflow."""
    if len(a) == 2:
        size = tl.abs(a[0]) + tl.abs(a[1])
        limit: tl.constexpr = 2.0**50 if size.dtype == tl.float32 else 2.0**450
        factor: tl.constexpr = 2.0**80 if size.dtype == tl.float32 else 2.0**600
        scale = tl.where(size > limit, 1 / factor, tl.where(size < 1 / limit, factor, 1.0))
        inverse = tl.where(size > limit, factor, tl.where(size < 1 / limit, 1 / factor, 1.0))
        real, imaginary = scaled(a, scale)
        return root(tl.fma(real, real, imaginary * imaginary)) * inverse
    else:
        return tl.abs(a[0])


@triton.jit
def noise_level(value):
    """Returns the size of the rounding error in a vector whose norm is `value`."""
    if value.dtype == tl.float32:
        return value * (NOISE * 2.0**-23)
    else:
        return value * (NOISE * 2.0**-52)


@triton.jit
def poison(sound, like):
    """Returns a factor of the type of `like` that is 1 where `sound`, and else NaN."""
    return tl.where(sound, tl.full(like.shape, 1, like.dtype), float("nan"))


@triton.jit
def squared_norm(rows, row, live, lane, length):
    """Returns the squared norm of each row's first `length` numbers. `lane` spans a tile's last axis."""
    squares = real_zeros(row + lane, rows)
    for start in range(0, length, lane.numel):
        a = load(rows, row, start + lane, live & (start + lane < length))
        squares += dot(a, a)
    return tl.sum(squares, len(lane.shape) - 1, keep_dims=True)


@triton.jit
def copy(source, target, row, live, lane, length):
    for start in range(0, length, lane.numel):
        inside = live & (start + lane < length)
        store(target, row, start + lane, load(source, row, start + lane, inside), inside)


@triton.jit
def plus_product(a, b, c):
    """a + b * c, by fused multiply-adds."""
    if len(a) == 2:
        real = tl.fma(-b[1], c[1], tl.fma(b[0], c[0], a[0]))
        return real, tl.fma(b[1], c[0], tl.fma(b[0], c[1], a[1]))
    else:
        return (tl.fma(b[0], c[0], a[0]),)


@triton.jit
def below(index, limit, live):
    """`live & (index < limit)`. Use it where `live` is computed and is broadcast to the shape of `index`.

    Triton 3.7 can scramble a tile of booleans when it changes its layout. This form moves integers instead.
    """
    return index < tl.where(live, limit, 0)
