"""The distribution of recent standardised errors, as counts between fixed knots, for each class of size and expert.

Counting an error is cheap. The quantiles that the sets need are read from the counts now and then, and kept.
"""

import math

import numpy as np

from driftline.engine.calibration.rule import Fields, Record
from driftline.engine.compiling.kernels import kernel
from driftline.engine.events import Floats
from driftline.strategies.calibrators.auto.arithmetic import clipped, ratio
from driftline.strategies.calibrators.auto.outcomes import memory
from driftline.strategies.calibrators.auto.scale import EXPERTS
from driftline.strategies.calibrators.auto.sizes import CLASSES, classes

SIZE = 128
# 18% apart, out to 1,800 on either side. NumPy's own sinh gives other last digits on processors with AVX-512.
KNOTS = np.array([0.1 * math.sinh(0.165 * (knot - (SIZE - 1) / 2)) for knot in range(SIZE)])
EXTRAPOLATION = 0.75  # between a normal tail, near 0.5, and an exponential one, 1
FORGOTTEN = 1e-20  # a count below this is zero, which is much quicker to multiply

# In errors: what the whole panel is worth to a class, a logistic curve to the panel, and a class to a leaver.
PANEL_WORTH, PRIOR_WORTH, INHERITED = 300.0, 100.0, 250.0
# Quantiles are read again once the new labels are this share of all, or else this many and this share of the streams.
NEW_SHARE, NEW_LABELS, NEW_STREAMS = 1 / 32, 8.0, 1 / 4


def model_fields(levels: Floats) -> Fields:
    return {
        "counts": np.zeros((CLASSES, EXPERTS, SIZE), np.float32),
        "unread": math.inf,  # labels since the quantiles were read; infinite if those are of no use
        "classes_read": 0.0,  # a second series brings more
        "priors": np.vectorize(math.log)(levels / (1 - levels)) / math.log(4),  # its errors' mean size is 1
        "quantiles": np.zeros((CLASSES, *levels.shape, EXPERTS)),
        "all_counts": np.zeros(SIZE),  # scratch
        "shares": np.zeros(SIZE),  # scratch
    }


@kernel
def add(model: Record, size_class: int, expert: int, error: float, scale: float, known: float) -> None:
    """A scale made of few labels may be far too small, so the error itself joins the `known` that made it."""
    error, above, stride = ratio(error, scale + (abs(error) - scale) / (known + 1.0)), 0, SIZE // 2
    while stride:
        above += stride * (KNOTS[above + stride - 1] < error)
        stride //= 2
    model.counts[size_class, expert, above] += 1.0
    model.unread += 1.0 / EXPERTS


@kernel
def are_stale(model: Record) -> bool:
    enough = min(NEW_SHARE * model.labels, max(NEW_LABELS, NEW_STREAMS * model.streams))
    return model.unread >= enough or model.classes_read != classes(model)


@kernel
def read_quantiles(model: Record) -> None:
    counts, all_counts, shares = model.counts, model.all_counts, model.shares
    model.unread, model.classes_read = 0.0, classes(model)
    for expert in range(EXPERTS):
        total = _pool(model, expert)
        for size_class in range(classes(model)):
            below, part = 0.0, ratio(PANEL_WORTH, total)
            for knot in range(SIZE):
                below = shares[knot] = below + (counts[size_class, expert, knot] + part * all_counts[knot])
            # Errors of one sign are nothing like the prior, which is then worth little.
            negative = (ratio(shares[SIZE // 2 - 1], below) * total + 2.0) / (total + 4.0)
            trust = total / (total + PRIOR_WORTH * 4.0 * negative * (1.0 - negative))
            for alpha in range(int(model.alphas)):
                for side in range(int(model.first_side), int(model.last_side) + 1):
                    seen = quantile(shares, total, model.levels[alpha, side]) if total else 0.0
                    prior = model.priors[alpha, side]
                    model.quantiles[size_class, alpha, side, expert] = prior + trust * (seen - prior)


@kernel
def _pool(model: Record, expert: int) -> float:
    """Fades the counts to the model's memory, and sums them over the classes. Returns their total."""
    counts, all_counts, total, most = model.counts, model.all_counts, 0.0, memory(model)
    for knot in range(SIZE):
        all_counts[knot] = 0.0
    for size_class in range(classes(model)):
        for knot in range(SIZE):
            all_counts[knot] += counts[size_class, expert, knot]
    for knot in range(0, SIZE, 4):  # four at a time, which need not wait for each other
        total += (all_counts[knot] + all_counts[knot + 1]) + (all_counts[knot + 2] + all_counts[knot + 3])
    if total <= most:
        return total
    kept = most / total
    for knot in range(SIZE):
        all_counts[knot] *= kept
    for size_class in range(classes(model)):
        for knot in range(SIZE):
            count = kept * counts[size_class, expert, knot]
            counts[size_class, expert, knot] = count if count > FORGOTTEN else 0.0
    return most


@kernel
def quantile(shares: Floats, count: float, level: float) -> float:
    """Where the next error falls, by the rank `level` (`count` + 1). `shares` are cumulative, in any unit."""
    value = _inverse(shares, clipped(level * (count + 1.0) - 0.5, 0.25, count - 0.25) / count)
    tail = min(level, 1.0 - level)
    if tail * (count + 1.0) >= 1.0:
        return value
    # Too few errors to have seen so far out.
    median = _inverse(shares, 0.5)
    return median + (value - median) * (math.log(1.0 / tail) / math.log(count + 1.0)) ** EXTRAPOLATION


@kernel
def _inverse(shares: Floats, share: float) -> float:
    below, stride, share = 0, SIZE // 2, share * shares[SIZE - 1]
    while stride:
        below += stride * (shares[below + stride] < share)
        stride //= 2
    if below == SIZE - 1 or shares[below] >= share:
        return KNOTS[below]
    part = (share - shares[below]) / (shares[below + 1] - shares[below])
    return KNOTS[below] + part * (KNOTS[below + 1] - KNOTS[below])


@kernel
def leave_panel(model: Record, size_class: int) -> None:
    counts = model.counts
    for expert in range(EXPERTS):
        total = 0.0
        for knot in range(SIZE):
            total += counts[size_class, expert, knot]
        for knot in range(SIZE):
            counts[0, expert, knot] = counts[size_class, expert, knot] * min(ratio(INHERITED, total), 1.0)
    model.unread = math.inf
