"""Carries on the state of version 1, which had six experts, sixteen features, and one class of size."""

import numpy as np

from driftline.engine.calibration.records import Columns, Saved
from driftline.engine.events import Floats
from driftline.strategies.calibrators.auto import bias, blend, outcomes, regression, scale
from driftline.strategies.calibrators.auto.sizes import CLASSES

# The old places of today's experts and features. One feature of each regression is new, and starts from its prior.
_EXPERTS = [0, 2, 3, 5]
_FEATURES = {"bias": [0, 2, 3, 7, 8, 10, 9, 11, 12, 13, 14, 15], "scale": [0, 2, 4, 5, *range(8, 16)]}
_NEW, _OLD_FEATURES = {"bias": bias.MONTH_ERROR, "scale": scale.POOLED}, 16
_DEBT_WORTH, _CREDIT_WORTH = 0.5, 1.8  # so that they move a bound as far as they did
_JUDGED, _LAG, _LARGEST_ERROR, _DEBTS = range(1, 5)  # in an account
# Who takes each old expert's weight. Those of the root of the level and of no skew go to the stream's own size.
_HEIRS = np.eye(len(_EXPERTS))[[0, 2, 1, 2, 2, 3]]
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
        ticket[f"{name}_features"][:, _NEW[name]] = 0.0
    ticket["size_class"] = np.full(len(usual), CLASSES // 2)


def _model(model: Columns, alphas: int) -> None:
    for name in ("targets", "warmups", "floats", "tails"):
        del model[name]
    model["seasons"] = np.delete(model["seasons"], 1, axis=2)
    model |= {f"{name}_fit": _fit(model[f"{name}_fit"], kept, _NEW[name]) for name, kept in _FEATURES.items()}
    model["log_factors"] = model["log_factors"][:, _EXPERTS[:2]]

    # A shared model's learning is dealt out evenly to the classes.
    is_shared = model["streams"] > 1
    parts = np.where(is_shared[:, None], 1 / CLASSES, np.arange(CLASSES) == 0)
    memory = np.maximum(outcomes.MEMORY, outcomes.MEMORY_PER_STREAM * model["streams"])[:, None]
    counts = np.diff(model.pop("shares")[:, _EXPERTS, :-1], prepend=0.0, append=1.0).clip(0)
    counts *= np.minimum(model["counts"][:, _EXPERTS], memory)[..., None]
    account = model.pop("account")
    debts = account[:, _DEBTS::2] * np.where(account[:, _DEBTS::2] > 0, _DEBT_WORTH, _CREDIT_WORTH)
    dealt = {
        "counts": counts,
        "debts": np.pad(debts, ((0, 0), (0, 2 * alphas - debts.shape[1]))).reshape(-1, alphas, 2),
        "judged": account[:, _JUDGED],
        "regret_squares": model["regret_squares"][:, None].repeat(alphas, axis=1),
    }
    model |= {name: np.einsum("mc,m...->mc...", parts, each) for name, each in dealt.items()}
    model["largest_error"], model["lag"] = account[:, _LARGEST_ERROR], account[:, _LAG] / model["streams"].clip(1)

    # The regrets that give the old weights.
    logs = np.log((model.pop("weights") @ _HEIRS).clip(_LEAST_WEIGHT))
    logs[..., scale.FITTED] -= blend.HEAD_START
    others = (is_shared * (CLASSES - 1)).reshape(-1, 1, 1, 1)
    root_squares = np.sqrt(1 + model["regret_squares"] * (1 + others * blend.OTHER_CLASSES**2))
    model["regrets"] = logs[:, None, None] * (root_squares / (1 + others * blend.OTHER_CLASSES))[..., None]


def _fit(old: Floats, places: list[int], new: int) -> Floats:
    """The fit, given that the weights of the features that went are zero."""
    kept = [place for feature, place in enumerate(places) if feature != new]
    gone = [place for place in range(_OLD_FEATURES) if place not in kept]
    known = old[:, : _OLD_FEATURES + 1]  # the covariance, and then the weights
    known = known - known[..., gone] @ np.linalg.solve(known[:, gone][..., gone], known[:, gone])
    fit = np.zeros((len(old), regression.FEATURES + 2, regression.FEATURES))
    fit[:, :-1] = known[:, [*places, _OLD_FEATURES]][..., places]
    fit[:, new, :] = fit[:, :, new] = 0.0
    fit[:, new, new] = regression.PRIOR
    return fit
