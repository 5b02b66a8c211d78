"""Daily refits by the arch package."""

import math
import warnings
from typing import Any

import numpy as np

from driftline.engine.events import Floats

MODELS: dict[str, dict[str, Any]] = {
    "garch": {"vol": "GARCH"},
    "gjr": {"vol": "GARCH", "o": 1},
    "egarch": {"vol": "EGARCH", "o": 1},
}
_SLACK = 5.0  # of log-likelihood: the backcast, and the bound on t's degrees of freedom, cost a little


def fit_arch(returns: Floats, window: int, model: str, distribution: Any) -> tuple[Floats, Floats, Floats]:
    """The variance, log-likelihood and degrees of freedom from each run of `window` returns.

    A window that is flat has a NaN variance, and one whose fit failed an infinite one. Normal errors, and a failed
    fit's, have infinite degrees of freedom.
    """
    from arch import arch_model

    variances, logliks = np.full((2, len(returns) - window + 1), np.nan)
    freedoms = np.full(len(variances), math.inf)
    for day, recent in enumerate(np.lib.stride_tricks.sliding_window_view(returns, window)):
        spread = math.hypot(*recent) / math.sqrt(window)
        if spread == 0:
            continue
        # arch's optimizer needs returns of a few units; for daily stock returns this gives percentages.
        unit = 10.0 ** math.floor(math.log10(spread))
        scaled = recent * (1 / unit)
        with warnings.catch_warnings(action="ignore"):
            specified = arch_model(scaled, mean="zero", dist=distribution, rescale=False, **MODELS[model])
            fit = specified.fit(disp="off", show_warning=False)
            variance = float(fit.forecast(horizon=1).variance.iloc[-1, 0])
        logliks[day] = fit.loglikelihood - window * math.log(unit)
        # Each model holds that of constant variance, so a fit that is far worse stopped short of any peak.
        constant = -window * (0.5 + 0.5 * math.log(2 * math.pi) + math.log(spread))
        has_converged = not fit.convergence_flag and logliks[day] > constant - _SLACK and variance > 0
        variances[day] = variance * unit * unit if has_converged else math.inf
        if has_converged:
            freedoms[day] = fit.params.get("nu", math.inf)
    return variances, logliks, freedoms
