"""Whether the numbers of a row or a column could be an axis, such as an index, times or wavelengths."""

import numpy as np

_LEADING = 4  # An axis is looked for in this many rows at the top, and in the last row.
_SAMPLED = 16  # So many rows show what the table's data is like.


@np.errstate(all="ignore")
def axes_among(rows: np.ndarray, kept: np.ndarray) -> set[int]:
    """Which of the positions `kept` hold a row that could be an axis. For columns, pass the transpose."""
    sample = np.nan_to_num(rows[kept[:_SAMPLED], :1024].real, posinf=0, neginf=0)
    found = set()
    for place in {*range(min(_LEADING, len(kept))), len(kept) - 1} if len(kept) > 1 else ():
        row, beside = rows[kept[place]], rows[kept[place + 1 if place + 1 < len(kept) else place - 1]]
        known = np.isfinite(row)
        if not known.any() or np.iscomplex(row[known]).any():
            continue
        values, beside = row[known].real, np.nan_to_num(beside[known].real)
        others = sample[np.arange(len(sample)) != place]
        is_telling = len(values) > 2 or (known.all() and (others % 1).all())
        counts = is_telling and np.array_equal(values, range(len(values)))
        start = int(len(values) > 5)  # Where a header meets an axis, the first cell belongs to neither.
        is_axis = any(_could_be_axis(values[at:], beside[at:], others) for at in {0, start})
        if is_axis or (counts and place == 0):
            found.add(kept[place])
    return found


def _could_be_axis(values: np.ndarray, beside: np.ndarray, others: np.ndarray) -> bool:
    """`beside` is the next row, and `others` a sample of the rest. The less a row is like those, the fewer
    steps in one direction make it suspect."""
    steps = np.diff(values)
    if np.count_nonzero(steps) < 2:
        return False
    step = np.median(steps)
    if np.count_nonzero(abs(steps - step) < 0.02 * abs(step)) >= max(3, 0.7 * len(steps)):
        return True  # Nearly all steps are equal. One may go back where two detectors meet.
    level = np.median(abs(others).max(1)) or np.inf
    is_whole = (values % 1 == 0).all() and np.mean(others % 1 != 0) > 0.5
    is_distinct = len(np.unique(values)) == len(values)
    if len(values) > 3 and (values.min() > 10 * level or (is_whole and values.min() >= 0 and is_distinct)):
        return True  # They are serial numbers, dates or the like, in any order.
    is_large, is_unsigned = abs(values).max() > 5 * level, values.min() >= 0 and np.mean(others < 0) > 0.25
    fewest = 2 if is_whole else 3 if is_large else 4 if is_unsigned else 6
    # An axis may repeat a value, as rounded times do, and a long one may step back a few times.
    n_back, n_forward = sorted([int(np.sum(steps > 0)), int(np.sum(steps < 0))])
    spare = n_back + n_forward - fewest
    return n_back <= min(spare // 3, 3 + len(steps) // 50) and not _are_like_curves(values, beside)


def _are_like_curves(values: np.ndarray, beside: np.ndarray) -> bool:
    """Smooth data may move one way too. Decays then run parallel, and cosines have equal norms."""
    own, other = np.sign(np.diff(values)), np.sign(np.diff(beside))
    ratio, n_turns = np.linalg.norm(values) / np.linalg.norm(beside), np.sum(other[1:] * other[:-1] < 0)
    is_parallel = np.mean(own == other) > 0.9
    return bool(0.1 < ratio < 10 if is_parallel else 0.8 < ratio < 1.25 and 5 * n_turns < len(other))
