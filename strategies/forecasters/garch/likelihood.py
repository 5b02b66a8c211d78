"""The zero-mean normal GARCH(1,1) likelihood, with arch's conventions.

The variance follows h[t] = omega + tau x[t-1] + beta h[t-1], where x is the squared return divided by its mean over the
window. `squares` holds the backcast, which stands for both x[-1] and h[-1], and then x.

A point is (omega, tau, share) with beta = share (1 - tau), which turns tau + beta <= 1 into a box.

Nothing here uses fastmath: with it, freshly compiled and cached kernels round differently, and so would their logs.
"""

import math

from driftline.engine.compiling.kernels import kernel
from driftline.engine.events import Floats

BACKCAST_LENGTH = 75
BACKCAST_DECAY = 0.94

# Days are taken a run at a time, and day j of every run adds to place j of each sum. The rows sit at fixed offsets in
# one array, which lets the compiler vectorize the sums without reordering them.
_RUN_DAYS = 64
# The square, the variance, its derivatives by omega, tau and beta, and the derivatives of those three by beta.
_X, _H, _H_O, _H_T, _H_B, _H_OB, _H_TB, _H_BB = range(0, 8 * _RUN_DAYS, _RUN_DAYS)
# The deviance, its gradient, its Hessian, and the product of variances whose logarithm is yet to be added.
_SUM, _O, _T, _B, _OO, _OT, _TT, _OB, _TB, _BB, _PRODUCT = range(8 * _RUN_DAYS, 19 * _RUN_DAYS, _RUN_DAYS)
WORK_SIZE = _PRODUCT + _RUN_DAYS
# Variances lie within about [1e-8, 1e8], so a product of this many stays in range.
_PRODUCT_LENGTH = 32


@kernel
def standardize(window: Floats, squares: Floats) -> float:
    """Fill `squares` from a window of returns. Gives their root mean square, which is zero for a flat window."""
    n = len(window)
    largest = 0.0
    for t in range(n):
        if abs(window[t]) > largest:
            largest = abs(window[t])
    if largest == 0.0:
        return 0.0
    mean = 0.0
    for t in range(n):
        mean += (window[t] / largest) ** 2
    unit = largest * math.sqrt(mean / n)
    if unit == 0.0:
        return 0.0
    for t in range(n):
        squares[t + 1] = (window[t] / unit) ** 2
    weight, weights, backcast = 1.0, 0.0, 0.0
    for t in range(min(n, BACKCAST_LENGTH)):
        backcast += weight * squares[t + 1]
        weights += weight
        weight *= BACKCAST_DECAY
    squares[0] = backcast / weights
    return unit


@kernel
def deviance(squares: Floats, point: Floats, work: Floats, gradient: Floats, hessian: Floats) -> tuple[float, float]:
    """The sum of log h + x / h, which is minus twice the log-likelihood up to a constant, and the next day's variance.

    Fills in the gradient and the lower triangle of the Hessian.
    """
    omega, tau, share, room = point[0], point[1], point[2], 1.0 - point[1]
    beta = share * room
    for j in range(_SUM, WORK_SIZE):
        work[j] = 0.0 if j < _PRODUCT else 1.0
    n = len(squares) - 1
    h = x = squares[0]
    h_o = h_t = h_b = h_ob = h_tb = h_bb = 0.0
    for first in range(0, n, _RUN_DAYS):
        run = squares[first + 1 : first + 1 + _RUN_DAYS]
        for j in range(len(run)):
            h_ob = h_o + beta * h_ob
            h_tb = h_t + beta * h_tb
            h_bb = 2.0 * h_b + beta * h_bb
            h_o = 1.0 + beta * h_o
            h_t = x + beta * h_t
            h_b = h + beta * h_b
            h = omega + tau * x + beta * h
            x = run[j]
            work[_X + j], work[_H + j], work[_H_O + j], work[_H_T + j] = x, h, h_o, h_t
            work[_H_B + j], work[_H_OB + j], work[_H_TB + j], work[_H_BB + j] = h_b, h_ob, h_tb, h_bb
        _add_run(work, len(run))
        if first + _RUN_DAYS >= n or (first // _RUN_DAYS + 1) % _PRODUCT_LENGTH == 0:
            for j in range(_RUN_DAYS):
                work[_SUM + j] += math.log(work[_PRODUCT + j])
                work[_PRODUCT + j] = 1.0
    for row in range(_SUM, _PRODUCT, _RUN_DAYS):
        for j in range(1, _RUN_DAYS):
            work[row] += work[row + j]

    # The chain rule, from (omega, tau, beta) to (omega, tau, share).
    gradient[0], gradient[1], gradient[2] = work[_O], work[_T] - share * work[_B], room * work[_B]
    hessian[0, 0] = work[_OO]
    hessian[1, 0] = work[_OT] - share * work[_OB]
    hessian[1, 1] = work[_TT] - 2.0 * share * work[_TB] + share * share * work[_BB]
    hessian[2, 0] = room * work[_OB]
    hessian[2, 1] = room * (work[_TB] - share * work[_BB]) - work[_B]
    hessian[2, 2] = room * room * work[_BB]
    return work[_SUM], omega + tau * x + beta * h


@kernel
def _add_run(work: Floats, length: int) -> None:
    for j in range(length):
        inverse = 1.0 / work[_H + j]
        ratio = work[_X + j] * inverse
        slope = (1.0 - ratio) * inverse
        curve = (2.0 * ratio - 1.0) * inverse * inverse
        h_o, h_t, h_b = work[_H_O + j], work[_H_T + j], work[_H_B + j]
        work[_PRODUCT + j] *= work[_H + j]
        work[_SUM + j] += ratio
        work[_O + j] += slope * h_o
        work[_T + j] += slope * h_t
        work[_B + j] += slope * h_b
        work[_OO + j] += curve * h_o * h_o
        work[_OT + j] += curve * h_o * h_t
        work[_TT + j] += curve * h_t * h_t
        work[_OB + j] += curve * h_o * h_b + slope * work[_H_OB + j]
        work[_TB + j] += curve * h_t * h_b + slope * work[_H_TB + j]
        work[_BB + j] += curve * h_b * h_b + slope * work[_H_BB + j]
