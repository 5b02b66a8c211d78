"""Carries on the state of version 1, which had six experts, sixteen features, and one class of size."""

import numpy as np

from driftline.engine.calibration.records import Columns, Saved
from driftline.engine.events import Floats
from driftline.strategies.calibrators.auto import blend, outcomes, regression
from driftline.strategies.calibrators.auto.scale import FITTED
from driftline.strategies.calibrators.auto.sizes import CLASSES

# The old places of today's experts and features. The month's error is new, and takes the place of one that went.
_EXPERTS = [0, 2, 3, 5]
_FEATURES = {"bias": [0, 2, 3, 7, 8, 10, 9, 11, 12, 13, 14, 15], "scale": [0, 2, 4, 5, *range(8, 16)]}
_MONTH_ERROR, _OLD_FEATURES = 5, 16
_JUDGED, _LAG, _LARGEST_ERROR, _DEBTS = range(1, 5)  # in an account
# Who takes each old expert's weight: the root of the level lay between two, and the symmetric one was the own.
_HEIRS = np.array([[1, 0, 0, 0], [0.5, 0.5, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
_LEAST_WEIGHT = 0.002


def from_version_1(saved: Saved, alphas: int) -> None:
    """Today's tables have room for this many `alphas`."""
    stream, ticket = saved["stream"], saved["ticket"]
    saved["history"]["account"] = stream.pop("account")[saved.rows("history", "stream")]
    _model(saved["history"], alphas)
    _model(saved["panel"], alphas)
    stream["errors"], stream["churn"] = stream["errors"][:, [0, 2, 3]], stream["churn"][:, :2]
    stream["residual_sizes"] = stream["residual_sizes"][:, [0, 2]]

    usual = np.where(ticket["usual"] > 0, ticket["usual"], np.inf)
    for name, value in {"bias": ticket["bias"], "scale": ticket["scales"][:, -1], "churn": ticket["churn"]}.items():
        ticket[name] = np.minimum(value / usual, np.finfo(np.float32).max)
    for name, kept in _FEATURES.items():
        ticket[f"{name}_features"] = ticket[f"{name}_features"][:, kept]
    ticket["bias_features"][:, _MONTH_ERROR] = 0.0
    ticket["size_class"] = np.full(len(usual), CLASSES // 2)


def _model(model: Columns, alphas: int) -> None:
    for name in ("targets", "warmups", "floats", "tails"):
        del model[name]
    model["seasons"] = np.delete(model["seasons"], 1, axis=2)
    model["bias_fit"] = _fit(model["bias_fit"], _FEATURES["bias"], _MONTH_ERROR)
    model["scale_fit"] = _fit(model["scale_fit"], _FEATURES["scale"], None)

    model["log_factors"] = model["log_factors"][:, _EXPERTS[:2]]

    # A shared model's learning is dealt out evenly to the classes.
    is_shared = model["streams"] > 1
    parts = np.where(is_shared[:, None], 1 / CLASSES, np.arange(CLASSES) == 0)
    memory = np.maximum(outcomes.MEMORY, outcomes.MEMORY_PER_STREAM * model["streams"])[:, None]
    counts = np.diff(model.pop("shares")[:, _EXPERTS, :-1], prepend=0.0, append=1.0).clip(0)
    account = model.pop("account")
    debts = account[:, _DEBTS::2]
    dealt = {
        "counts": counts * np.minimum(model["counts"][:, _EXPERTS], memory)[..., None],
        "debts": np.pad(debts, ((0, 0), (0, 2 * alphas - debts.shape[1]))).reshape(-1, alphas, 2),
        "judged": account[:, _JUDGED],
        "lags": account[:, _LAG],
        "regret_squares": model["regret_squares"][:, None].repeat(alphas, axis=1),
    }
    model |= {name: np.einsum("mc,m...->mc...", parts, each) for name, each in dealt.items()}
    model["largest_error"] = account[:, _LARGEST_ERROR]

    # The regrets that give the old weights.
    logs = np.log((model.pop("weights") @ _HEIRS).clip(_LEAST_WEIGHT))
    logs[..., FITTED] -= blend.HEAD_START
    others = (is_shared * (CLASSES - 1)).reshape(-1, 1, 1, 1)
    root_squares = np.sqrt(1 + model["regret_squares"] * (1 + others * blend.OTHER_CLASSES**2))
    model["regrets"] = logs[:, None, None] * (root_squares / (1 + others * blend.OTHER_CLASSES))[..., None]


def _fit(old: Floats, places: list[int], new: int | None) -> Floats:
    """The fit, given that the weights of the features that went are zero."""
    kept = [place for feature, place in enumerate(places) if feature != new]
    gone = [place for place in range(_OLD_FEATURES) if place not in kept]
    known = old[:, : _OLD_FEATURES + 1]  # the covariance, and then the weights
    known = known - known[..., gone] @ np.linalg.solve(known[:, gone][..., gone], known[:, gone])
    fit = np.zeros((len(old), regression.FEATURES + 2, regression.FEATURES))
    fit[:, :-1] = known[:, [*places, _OLD_FEATURES]][..., places]
    if new is not None:
        fit[:, new, :] = fit[:, :, new] = 0.0
        fit[:, new, new] = regression.PRIOR
    return fit
