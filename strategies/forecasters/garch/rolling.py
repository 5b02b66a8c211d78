"""One-step variance forecasts from a GARCH(1,1) that is refitted every day (Gibbs and Candès 2021, section 2.2)."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from driftline.engine.agents import State
from driftline.engine.errors import InputError
from driftline.engine.events import Floats, Observations
from driftline.strategies.forecasters.garch.arch_fits import MODELS, fit_arch
from driftline.strategies.forecasters.garch.native_fits import PEAKS_KEPT, fit_native
from driftline.strategies.forecasters.garch.plausibility import replace_absurd
from driftline.strategies.forecasters.notices import say_once
from driftline.strategies.forecasters.settings import check_choice, check_count

MIN_FIT_WINDOW = 10
_ROWS_WORTH_THREADS = 64


@dataclass
class _Series:
    returns: Floats = field(default_factory=lambda: np.empty(0))  # those that the next window will reuse
    peaks: Floats = field(default_factory=lambda: np.full((PEAKS_KEPT, 3), np.nan))
    fits: int = 0
    replaced: int = 0


class RollingGarch:
    """Forecasts today's squared return from the last `fit_window` returns.

    An observation's one feature is the latest known return. A row where that is NaN, or whose window is entirely flat,
    gets no forecast.
    """

    def __init__(
        self,
        fit_window: int = 1250,
        normalized: bool = True,
        backend: str = "native",
        model: str = "garch",
        distribution: str = "normal",
    ) -> None:
        check_count("The fit window", fit_window, MIN_FIT_WINDOW)
        check_choice("GARCH back end", backend, ("native", "arch"))
        check_choice("volatility model", model, MODELS)
        check_choice("distribution", distribution, ("normal", "t"))
        if backend == "native" and (model, distribution) != ("garch", "normal"):
            raise InputError(
                f"The native back end fits only garch with normal errors, not {model} with {distribution} errors. "
                "Add --backend arch."
            )
        self.fit_window = int(fit_window)
        self.normalized = normalized
        self.backend = backend
        self.model = model
        self.distribution = distribution
        self.freedoms = np.empty(0)  # of Student's t, for each forecast of the last block
        self._series: dict[str, _Series] = {}

    @property
    def replaced(self) -> int:
        return sum(each.replaced for each in self._series.values())

    def predict_block(self, observations: Observations, names: Sequence[str]) -> tuple[Floats, Floats | None]:
        latest = observations.features[:, 0]
        known = np.flatnonzero(~np.isnan(latest))
        known = known[np.argsort(observations.series[known], kind="stable")]
        groups = np.split(known, np.flatnonzero(np.diff(observations.series[known])) + 1) if len(known) else []
        groups.sort(key=len, reverse=True)  # longest first, so that the cores finish together
        group_names = [names[observations.series[rows[0]]] for rows in groups]
        for name in group_names:
            self._series.setdefault(name, _Series())
        returns = [latest[rows] for rows in groups]

        # arch holds the GIL, so threads would only slow it.
        if self.backend == "native" and len(groups) > 1 and len(known) >= _ROWS_WORTH_THREADS:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                fits = list(pool.map(self._advance, group_names, returns))
        else:
            fits = list(map(self._advance, group_names, returns))

        variances, self.freedoms = np.full(len(latest), np.nan), np.full(len(latest), np.inf)
        for rows, (forecasts, _, freedoms) in zip(groups, fits, strict=True):
            variances[rows], self.freedoms[rows] = forecasts, freedoms
        return variances, variances.copy() if self.normalized else None

    def save(self) -> State:
        series = [
            {"returns": each.returns.copy(), "peaks": each.peaks.copy(), "fits": each.fits, "replaced": each.replaced}
            for each in self._series.values()
        ]
        return {"names": list(self._series), "series": {str(i): each for i, each in enumerate(series)}}

    def load(self, state: State) -> None:
        self._series = {}
        for i, name in enumerate(state["names"]):
            saved = state["series"][str(i)]
            returns, peaks = np.array(saved["returns"]), np.array(saved["peaks"])
            self._series[name] = _Series(returns, peaks, saved["fits"], saved.get("replaced", 0))

    def _advance(self, name: str, new_returns: Floats) -> tuple[Floats, Floats, Floats]:
        """The variance, log-likelihood and degrees of freedom after each new return."""
        if not np.isfinite(new_returns).all():
            raise InputError(f"A return of '{name}' is not finite. Check its prices for zeros.")
        series = self._series.setdefault(name, _Series())
        returns = np.concatenate([series.returns, new_returns])
        series.returns = returns[1 - self.fit_window :].copy()
        variances, logliks = np.full((2, len(new_returns)), np.nan)
        days, freedoms = len(returns) - self.fit_window + 1, np.full(len(new_returns), np.inf)
        if days > 0:
            if self.backend == "native":
                variances[-days:], logliks[-days:] = fit_native(returns, self.fit_window, series.peaks, series.fits)
            else:
                fitted = fit_arch(returns, self.fit_window, self.model, self.distribution)
                variances[-days:], logliks[-days:], freedoms[-days:] = fitted
            series.fits += days
            if replaced := replace_absurd(variances[-days:], returns, self.fit_window):
                series.replaced += replaced
                failed = f"failed or was absurd on some days of '{name}'. A moving average stands in, and is counted."
                say_once(self.model, f"failed {name}", failed)
            if np.isnan(variances[-days:]).any():
                flat = f"makes no forecast for '{name}' where its last {self.fit_window} returns are all zero."
                say_once("garch", f"flat {name}", flat)
        # The square of an extreme return can leave the range of floats.
        return variances.clip(np.finfo(float).tiny, np.finfo(float).max), logliks, freedoms


def rolling_fits(
    returns: ArrayLike,
    fit_window: int = 1250,
    backend: str = "native",
    model: str = "garch",
    distribution: str = "normal",
) -> tuple[Floats, Floats]:
    """Variances and log-likelihoods, one of each per return, in the returns' units.

    Item t comes from the window that ends with return t, so its variance forecasts return t + 1. Items before the first
    full window are NaN.
    """
    forecaster = RollingGarch(fit_window, backend=backend, model=model, distribution=distribution)
    return forecaster._advance("the series", np.asarray(returns, dtype=np.float64))[:2]
