"""The compiled inner loops of the active-set backend.

All work on the Gram form, minimise wᵀGw − 2c·w. On the simplex G may be replaced by
H = G + lift·11ᵀ, which is positive definite on any affinely independent support. Its Cholesky
factor is stored with the reciprocals of its diagonal, since a chain of divisions is slow.
"""

import numpy as np

from aa_cvx._util.checks import EPSILON, Floats, Indices
from aa_cvx._util.compiling import compiled

# Added to H's diagonal, so that a dependent support gives a long step to the boundary.
_RIDGE = 16 * EPSILON
_MOST_STALLS = 8
# Up to this many points, each support's solution map is built once for all rows.
_MOST_TABLE_POINTS = 12
_FEWEST_TABLE_ROWS = 32
_MOST_FLIPS = 8
_UNUSABLE = -1
_SUM_ERROR = 1e-9


# An unsigned index spares the test for a negative one.
_index = np.uintp


# Inner functions allocate nothing, so they can do without reference counts, which would cost
# more than their arithmetic. Numba does not document the option `_nrt`, so a test watches it.
_inner = compiled(_nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


@_inner
def _extend_factor(gram: Floats, lift: float, support: Indices, size: int, factor: Floats) -> None:
    """Add row `size` to the Cholesky factor of H on the support."""
    point, row = support[size], factor[size]
    diagonal = gram[point, point] + lift
    rest = diagonal * (1 + _RIDGE)
    for i in range(size):
        value = gram[point, support[i]] + lift
        for j in range(i):
            value -= factor[i, j] * row[j]
        row[i] = value * factor[i, i]
        rest -= row[i] * row[i]
    row[size] = 1 / np.sqrt(max(rest, diagonal * _RIDGE))


@_inner
def _remove_from_factor(position: int, support: Indices, size: int, factor: Floats) -> None:
    """Drop one point, and make the factor triangular again by Givens rotations."""
    for i in range(position, size - 1):
        support[i] = support[i + 1]
        for j in range(i + 2):
            factor[i, j] = factor[i + 1, j]
    for i in range(position, size - 1):
        diagonal = 1 / factor[i, i + 1]
        reciprocal = 1 / np.sqrt(factor[i, i] ** 2 + diagonal**2)
        cosine, sine = factor[i, i] * reciprocal, diagonal * reciprocal
        factor[i, i] = reciprocal
        for row in range(i + 1, size - 1):
            left, right = factor[row, i], factor[row, i + 1]
            factor[row, i] = cosine * left + sine * right
            factor[row, i + 1] = cosine * right - sine * left


@_inner
def _newton_step(
    gradient: Floats, level: float, support: Indices, size: int, factor: Floats, scratch: Floats
) -> None:
    """Put into scratch[0] the step to the optimum on the support, which keeps Σw."""
    step, ones = scratch[0], scratch[1]
    across, along = 0.0, 0.0
    for i in range(size):
        downhill, one = level - gradient[support[i]], 1.0
        for j in range(i):
            downhill -= factor[i, j] * step[j]
            one -= factor[i, j] * ones[j]
        step[i], ones[i] = downhill * factor[i, i], one * factor[i, i]
        across += step[i] * ones[i]
        along += ones[i] * ones[i]
    for i in range(size):
        step[i] -= across / along * ones[i]
    for i in range(size - 1, -1, -1):
        value = step[i] * factor[i, i]
        step[i] = value
        for j in range(i):
            step[j] -= factor[i, j] * value


@_inner
def _support_of(gram: Floats, linear: Floats, w: Floats, support: Indices) -> int:
    """List the points that have weight, and count them. With none, the nearest gets it all."""
    size = 0
    for j in range(_index(len(w))):
        support[size] = j
        size += w[j] > 0
    if size:
        return size
    nearest = 0
    for j in range(len(w)):
        if gram[j, j] - 2 * linear[j] < gram[nearest, nearest] - 2 * linear[nearest]:
            nearest = j
    support[0], w[nearest] = nearest, 1.0
    return 1


@_inner
def _mean(values: Floats, w: Floats, support: Indices, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += w[_index(support[i])] * values[_index(support[i])]
    return total


@_inner
def _gradient_on_support(
    gram: Floats, linear: Floats, w: Floats, support: Indices, size: int, gradient: Floats
) -> float:
    """Set half the gradient on the support alone, and return its least entry there."""
    least = np.inf
    for i in range(size):
        point = _index(support[i])
        entry = -linear[point]
        for j in range(size):
            entry += w[_index(support[j])] * gram[point, _index(support[j])]
        gradient[point], least = entry, min(least, entry)
    return least


@_inner
def _steepest(
    gram: Floats, linear: Floats, w: Floats, support: Indices, size: int, gradient: Floats
) -> int:
    """Set half the gradient everywhere, and return the point at which it is least."""
    q = _index(len(w))
    for j in range(q):
        gradient[j] = -linear[j]
    for i in range(size):
        point = _index(support[i])
        weight = w[point]
        for j in range(q):
            gradient[j] += weight * gram[point, j]
    steepest, least = 0, gradient[0]
    for j in range(len(w)):
        if gradient[_index(j)] < least:
            steepest, least = j, gradient[_index(j)]
    return steepest


@_inner
def _wolfe(
    gram: Floats,
    linear: Floats,
    w: Floats,
    lift: float,
    tolerance: float,
    support: Indices,
    factor: Floats,
    scratch: Floats,
) -> int:
    """Solve one row in place; return the number of steps, negated if the gap stayed open.

    All points are looked at only when the weights are optimal on their support, and a row that is
    already solved is never factorised.
    """
    q, step, gradient = len(w), scratch[0], scratch[2]
    size, n_factored = _support_of(gram, linear, w, support), 0
    at_face_optimum, stalls, best = size == 1, 0, np.inf
    for steps in range(1, 20 * q + 100):
        total = 0.0
        for i in range(size):
            total += w[support[i]]
        for i in range(size):
            w[support[i]] *= 1 / total
        if not at_face_optimum:
            least = _gradient_on_support(gram, linear, w, support, size, gradient)
            if steps == 1:  # Later, taking a face for solved too early could make a cycle.
                at_face_optimum = 2 * (_mean(gradient, w, support, size) - least) <= tolerance
        if at_face_optimum:
            steepest = _steepest(gram, linear, w, support, size, gradient)
        level = _mean(gradient, w, support, size)

        if at_face_optimum:
            if 2 * (level - gradient[steepest]) <= tolerance:
                return steps
            value = level - _mean(linear, w, support, size)
            stalls = 0 if value < best else stalls + 1
            best = min(best, value)
            if stalls > _MOST_STALLS + size:
                break
            if w[steepest] == 0:  # Otherwise the next step refines this one.
                support[size] = steepest
                size += 1

        for i in range(n_factored, size):
            _extend_factor(gram, lift, support, i, factor)
        _newton_step(gradient, level, support, size, factor, scratch)
        length, blocking = 1.0, -1
        for i in range(size):
            if w[support[i]] + length * step[i] < 0:
                length, blocking = w[support[i]] / -step[i], i
        for i in range(size - 1, -1, -1):
            point = support[i]
            w[point] += length * step[i]
            if i == blocking or not w[point] > 0:
                w[point] = 0.0
                _remove_from_factor(i, support, size, factor)
                size -= 1
        at_face_optimum, n_factored = blocking < 0, size
    total = 0.0
    for j in range(q):
        total += w[j]
    for j in range(q):
        w[j] /= total
    return -steps


@_inner
def _build_map(gram: Floats, lift: float, code: int, least_pivot: float, table: Floats) -> bool:
    """Fill `table` so that table[q] + c @ table[:q] solves the QP on the support `code`.

    The result holds the weights on the support and half the multipliers off it. Returns False if
    the support is too ill-conditioned for an explicit inverse.
    """
    q, width = len(gram), table.shape[1]
    for i in range(q):
        for j in range(width):
            table[i, j] = gram[i, j] + lift if j < q and code >> i & 1 else 0.0
    for p in range(q):  # Sweeping the support's rows leaves −H⁻¹ there, and H⁻¹H beside it.
        if code >> p & 1:
            if not table[p, p] > least_pivot:
                return False
            inverse = 1 / table[p, p]
            for i in range(q):
                if i != p and code >> i & 1:
                    ratio = table[i, p] * inverse
                    for j in range(q):
                        table[i, j] -= ratio * table[p, j]
                    table[i, p] = ratio
            for j in range(q):
                table[p, j] *= inverse
            table[p, p] = -inverse

    # Now make it the map from c + λ1, and choose λ so that the weights sum to one.
    total = 0.0
    for j in range(width):
        table[q, j] = 0.0
    for i in range(q):
        if code >> i & 1:
            for j in range(q):
                table[i, j] *= 1 - 2 * (code >> j & 1)
                table[q, j] += table[i, j]
                total += table[i, j] * (code >> j & 1)
        else:
            table[i, i] = -1.0
            table[q, i] -= 1.0
    for i in range(q):
        if code >> i & 1:
            share = table[q, i] / total
            for j in range(q):
                table[i, j] -= share * table[q, j]
    for j in range(q):
        table[q, j] /= total
    return True


@_inner
def _solve_by_table(
    gram: Floats,
    linear: Floats,
    weights: Floats,
    lift: float,
    tolerance: float,
    left: Indices,
    slots: Indices,
    tables: Floats,
) -> int:
    """Solve the rows that a few changes of support settle; list the others in `left`."""
    m, q = _index(len(linear)), _index(len(gram))
    quads, everything = _index((len(gram) + 3) // 4), (1 << len(gram)) - 1
    least_pivot = max(1e-7 * lift, 16 * EPSILON * lift * lift / max(tolerance, 1e-300))
    for code in range(everything + 1):
        slots[code] = 0
    result = tables[everything, 0]  # There is one table more than there are supports.
    n_tables, n_left = 0, 0
    for row in range(m):
        code, wrong = 0, 1
        for j in range(q):
            code |= (weights[row, j] > 0) << np.intp(j)
        code = code or everything
        for attempt in range(_MOST_FLIPS):
            if slots[_index(code)] == 0:
                usable = _build_map(gram, lift, code, least_pivot, tables[n_tables])
                n_tables += usable
                slots[code] = n_tables if usable else _UNUSABLE
            if slots[_index(code)] == _UNUSABLE:
                break
            slot = _index(slots[_index(code)] - 1)
            for quad in range(quads):  # Four sums at a time stay in registers.
                j0 = _index(4) * quad
                j1, j2, j3 = j0 + _index(1), j0 + _index(2), j0 + _index(3)
                y0, y1 = tables[slot, q, j0], tables[slot, q, j1]
                y2, y3 = tables[slot, q, j2], tables[slot, q, j3]
                for i in range(q):
                    c = linear[row, i]
                    y0, y1 = y0 + c * tables[slot, i, j0], y1 + c * tables[slot, i, j1]
                    y2, y3 = y2 + c * tables[slot, i, j2], y3 + c * tables[slot, i, j3]
                result[j0], result[j1], result[j2], result[j3] = y0, y1, y2, y3
            wrong, total = 0, 0.0
            for j in range(q):
                inside = code >> np.intp(j) & 1
                wrong |= (result[j] < (inside - 1) * (tolerance / 4)) << np.intp(j)
                result[j] = abs(result[j]) * inside
                total += result[j]
            if wrong == 0:
                wrong = not abs(total - 1) < _SUM_ERROR  # Lost digits: the points nearly coincide.
                if wrong:
                    break
                for j in range(q):
                    weights[row, j] = result[j] * (2 - total)  # 1/total, for a total so near 1.
                break
            code ^= wrong if attempt < _MOST_FLIPS // 2 else wrong & -wrong
        if wrong:
            left[n_left] = row
            n_left += 1
    return n_left


@_inner
def _lift(gram: Floats) -> float:
    mean = 0.0
    for j in range(len(gram)):
        mean += gram[j, j] / len(gram)
    return mean if mean > 0 else 1.0


@_inner
def _rounding_error(gram: Floats, linear: Floats) -> float:
    """Return the gap that rounding alone can leave."""
    largest = 0.0
    for j in range(_index(len(linear))):
        largest = max(largest, max(abs(linear[j]), gram[j, j]))
    return 32 * EPSILON * largest


@compiled(no_cfunc_wrapper=True)
def _solve_rows(
    grams: Floats, linear: Floats, weights: Floats, tolerance: float
) -> tuple[int, int]:
    m, q = linear.shape
    gram, lift = grams[0], _lift(grams[0])
    left = np.empty(m, dtype=np.intp)
    n_left = m
    if len(grams) == 1 and q <= _MOST_TABLE_POINTS and m >= _FEWEST_TABLE_ROWS:
        slots = np.empty(1 << q, dtype=np.intp)
        tables = np.empty((1 << q, q + 1, 4 * ((q + 3) // 4)))
        n_left = _solve_by_table(gram, linear, weights, lift, tolerance, left, slots, tables)
    else:
        for row in range(m):
            left[row] = row

    support, factor, scratch = np.empty(q, dtype=np.intp), np.empty((q, q)), np.empty((3, q))
    failed, total_steps = 0, m - n_left
    for i in range(n_left):
        row = left[i]
        if len(grams) > 1:
            gram, lift = grams[row], _lift(grams[row])
        limit = max(tolerance, _rounding_error(gram, linear[row]))
        steps = _wolfe(gram, linear[row], weights[row], lift, limit, support, factor, scratch)
        failed += steps < 0
        total_steps += abs(steps)
    return failed, total_steps


def solve_rows(gram: Floats, linear: Floats, weights: Floats, tolerance: float) -> tuple[int, int]:
    """Solve every row in place, with one Gram matrix or one each; count failures and steps."""
    return _solve_rows(gram[None] if gram.ndim == 2 else gram, linear, weights, tolerance)
