"""Each peer, driven as its users would drive it, and the check that it does the work that Driftline does.

Building a peer imports it and prepares its input. Only `run` is timed.
"""

import warnings
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import polars as pl

import driftline
from benchmarks.peers import plain_rules
from benchmarks.peers.plain_rules import ALPHA, DTACI_WARMUP, GAMMA, WINDOW, Floats
from benchmarks.peers.replays import logged_radii, scores_of
from benchmarks.timing import require, require_close

SAOCP_SCALE = 10


class Peer(ABC):
    package: ClassVar[str]
    agreement: ClassVar[str]

    def __init__(self, sample: pl.DataFrame) -> None:
        self.sample, self.scores = sample, scores_of(sample)
        self.pairs: list[tuple[float, float]] = sample.select("forecast", "y").rows()
        self.forecasts = len(sample)  # that `run` answers
        self.prepare()

    @abstractmethod
    def prepare(self) -> None: ...

    @abstractmethod
    def run(self) -> Floats: ...

    @abstractmethod
    def verify(self, ours: Floats) -> None:
        """`ours` holds the thresholds that Driftline's log is checked against, one per row of the sample."""

    def _require_alike(self, ours: Floats, theirs: Floats) -> None:
        both = np.isfinite(ours) & np.isfinite(theirs)
        gap = np.median(np.abs(theirs[both] / ours[both] - 1))
        require(gap < 0.02, f"the widths of {self.package} are {gap:.1%} from Driftline's at the median")


class AdaptiveConformalInference(Peer):
    package = "adaptive-conformal-inference"
    agreement = (
        "It interpolates the quantile and has no warm-up. A plain loop gives its sets under those rules and "
        "Driftline's under Driftline's, to 1e-9, and the two widths differ by under 2% at the median. "
        "It cannot take late labels, so the row with delay uses its time without."
    )

    def prepare(self) -> None:
        from aci import ACI

        self._build = ACI

    def run(self) -> Floats:
        tracker, radii = self._build(alpha=ALPHA, gamma=GAMMA, lookback=WINDOW, clip_alpha=False), []
        for forecast, label in self.pairs:
            radii.append(tracker.issue(forecast)[1] - forecast)
            tracker.observe(label)
        return np.array(radii)

    def verify(self, ours: Floats) -> None:
        theirs, plain = self.run(), plain_rules.aci(self.scores, quantile=plain_rules.interpolated, warmup=0)
        require_close(self.package, theirs, plain.thresholds)
        self._require_alike(ours, theirs)


class Mapie(Peer):
    package = "mapie"
    agreement = (
        "Its sets equal Driftline's to 1e-9. It starts from a full window, so Driftline's warm-up is one window too. "
        "It clips the level to [0, 1] and counts a label on a bound as a miss; neither happens on this data."
    )

    def prepare(self) -> None:
        from mapie.conformity_scores import AbsoluteConformityScore
        from mapie.regression import TimeSeriesRegressor
        from sklearn.base import BaseEstimator, RegressorMixin

        class GivenForecast(RegressorMixin, BaseEstimator):
            fitted_ = True

            def fit(self, features: Floats, labels: Floats) -> Any:
                return self

            def predict(self, features: Floats) -> Floats:
                return features[:, 0]

        score = AbsoluteConformityScore(sym=True)
        self._build = lambda: TimeSeriesRegressor(GivenForecast(), method="aci", cv="prefit", conformity_score=score)
        self.forecasts -= WINDOW

    def run(self) -> Floats:
        features, labels = self.sample.select("forecast").to_numpy(), self.sample["y"].to_numpy()
        radii = np.full(len(labels), np.nan)
        with warnings.catch_warnings(action="ignore"):
            model = self._build().fit(features[:WINDOW], labels[:WINDOW])
            for step in range(WINDOW, len(labels)):
                x, y = features[step : step + 1], labels[step : step + 1]
                point, bounds = model.predict(x, confidence_level=1 - ALPHA, allow_infinite_bounds=True)
                radii[step] = bounds[0, 1, 0] - point[0]
                model.adapt_conformal_inference(x, y, gamma=GAMMA)
                model.update(x, y)
        return radii

    def verify(self, ours: Floats) -> None:
        require_close(self.package, self.run(), ours)


class River(Peer):
    package = "river"
    agreement = (
        "It has no ACI, so it does less: `RegressionJackknife` takes interpolated quantiles of a rolling window of "
        "signed errors. Each end lies within one rank of that of Driftline's `fixed` with `--two-sided`."
    )

    def prepare(self) -> None:
        from river import base, conf

        class GivenForecast(base.Regressor):
            def learn_one(self, x: Any, y: float) -> None:
                pass

            def predict_one(self, x: Any) -> float:
                return x["forecast"]

        self._build = lambda: conf.RegressionJackknife(GivenForecast(), 1 - ALPHA, window_size=WINDOW)

    def run(self) -> Floats:
        model, radii = self._build(), []
        for forecast, label in self.pairs:
            x = {"forecast": forecast}
            interval = model.predict_one(x, with_interval=True)
            radii.append((forecast - interval.lower, interval.upper - forecast))
            model.learn_one(x, label)
        return np.array(radii)

    def verify(self, ours: Floats) -> None:
        run = driftline.run(self.sample, calibrators="fixed", two_sided=True, quantile="empirical")
        fixed, theirs = logged_radii(run.folder, self.sample), self.run()
        errors = (self.sample["y"] - self.sample["forecast"]).to_numpy()
        for step in range(WINDOW, len(errors)):
            ends = np.array([fixed[step], theirs[step]]) * [-1, 1]
            ranks = np.searchsorted(np.sort(errors[step - WINDOW : step]), ends + 1e-9)
            require(np.ptp(ranks, axis=0).max() <= 1, f"river at step {step}: {ends[1]} against {ends[0]}")


class ConformalForecast(Peer):
    package = "conformalforecast"
    agreement = (
        "It interpolates the quantile, counts each series' first score as a miss, and keeps every score, so its time "
        "per score grows with a series' length. Its `fit` gives only the last levels. For 10 series, a plain loop "
        "gives those under its rules and Driftline's sets under Driftline's, to 1e-9."
    )

    def prepare(self) -> None:
        from conformalforecast import AdaptiveConformalInference

        self._method = AdaptiveConformalInference(alpha=ALPHA, gamma=GAMMA)
        self._series = self.sample["series"].n_unique()
        self._panel = [self._by_series(self.sample[name].to_numpy())[..., None] for name in ("forecast", "y")]

    def run(self) -> Floats:
        return self._method.fit(*self._panel).alpha_t_[:, 0]

    def verify(self, ours: Floats) -> None:
        scores = self._by_series(self.scores)[:10]
        plain = [plain_rules.aci(each, quantile=self._quantile, warmup=0, window=len(each)) for each in scores]
        require_close(self.package, self.run()[:10], [each.last_level for each in plain])
        self._require_alike(self._by_series(ours)[:10], np.array([each.thresholds for each in plain]))

    @staticmethod
    def _quantile(ordered: list[float], level: float) -> float:
        return plain_rules.interpolated(ordered, level) if level > 0 else np.inf

    def _by_series(self, column: Floats) -> Floats:
        return np.ascontiguousarray(column.reshape(-1, self._series).T)


class OnlineConformal(Peer):
    package = "online-conformal"

    def prepare(self) -> None:
        import pandas as pd

        with warnings.catch_warnings(action="ignore"):
            from online_conformal.faci import FACI
            from online_conformal.saocp import SAOCP

        self._faci, self._saocp = FACI, SAOCP
        self._series = [(pd.Series([label]), pd.Series([forecast])) for forecast, label in self.pairs]

    def _drive(self, build: Any, **settings: float) -> Floats:
        predictor, radii = build(None, None, coverage=1 - ALPHA, **settings), []
        for label, forecast in self._series:
            radii.append(predictor.predict(horizon=1)[1])
            predictor.update(label, forecast, horizon=1)
        return np.array(radii)


class OnlineDtACI(OnlineConformal):
    agreement = (
        "Its DtACI, `FACI`, clips the experts' levels to [0, 1], counts a level equal to beta as a hit, and keeps "
        "every score. Driftline is given its eta and sigma. A plain loop gives its sets under those rules and "
        "Driftline's under Driftline's, to 1e-9, and the two widths differ by under 2% at the median."
    )

    def run(self) -> Floats:
        return self._drive(self._faci)

    def verify(self, ours: Floats) -> None:
        theirs, plain = self.run(), plain_rules.dtaci(self.scores, window=len(self.scores), clips=True)
        require_close("online-conformal's FACI", theirs[DTACI_WARMUP:], plain[DTACI_WARMUP:])
        self._require_alike(ours, theirs)


class OnlineSAOCP(OnlineConformal):
    agreement = "Given the same `max_scale` and no warm-up, its `SAOCP` sets equal Driftline's to 1e-9."

    def run(self) -> Floats:
        return self._drive(self._saocp, max_scale=SAOCP_SCALE)

    def verify(self, ours: Floats) -> None:
        require_close("online-conformal's SAOCP", self.run(), ours)


class BareLoop(Peer):
    """No peer, but the cost of a user's calibrator with no engine around it."""

    package = "driftline"
    agreement = (
        "The Python calibrator is ACI in two methods, and its sets equal a plain loop's to 1e-9. The bare loop calls "
        "them with a constant for the quantile, so the overhead includes the window, the file, the log and start-up."
    )

    def prepare(self) -> None:
        self._scores = self.scores.tolist()

    def quantile(self, level: float) -> float:
        return 1.645

    def run(self) -> Floats:
        calibrator = plain_rules.UsersACI(ALPHA)
        for score in self._scores:
            threshold = calibrator.issue(self)
            calibrator.learn(score, threshold, score > threshold)
        return np.array([calibrator.level])

    def verify(self, ours: Floats) -> None:
        require_close("the bare loop", self.run(), [ALPHA + GAMMA * np.sum(ALPHA - (self.scores > 1.645))])
