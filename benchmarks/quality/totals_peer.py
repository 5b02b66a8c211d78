"""hierarchicalforecast's 90% intervals for group totals, at each cutoff from the errors before it.

benchmarks/quality/totals.py runs this with a file of one-step forecasts, which it replaces with the intervals.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from hierarchicalforecast.methods import BottomUp

FEWEST_ERRORS = 10


def main(path: str) -> None:
    frame = pd.read_parquet(path)
    labels, forecasts = (frame.pivot(index="unique_id", columns="cutoff", values=each) for each in ("y", "forecast"))
    group = frame.groupby("unique_id")["group"].first()[labels.index]
    members = pd.get_dummies(group).T
    sums = np.vstack([np.ones(len(group)), members.to_numpy(float), np.eye(len(group))])
    rows, groups = np.arange(len(sums)), slice(1, len(members) + 1)
    tags = {"all": rows[:1], "group": rows[groups], "series": rows[groups.stop :]}
    y, fitted, found = sums @ labels.to_numpy(), sums @ forecasts.to_numpy(), []
    for at in range(FEWEST_ERRORS, y.shape[1]):
        past = {"y_insample": y[:, :at], "y_hat_insample": fitted[:, :at]}
        spread = (y - fitted)[:, :at].std(axis=1, ddof=1, keepdims=True)
        for method in ("bootstrap", "normality", "permbu"):
            result = BottomUp().fit_predict(
                S=sums, y_hat=fitted[:, at : at + 1], **past, sigmah=spread, level=[90], intervals_method=method,
                num_samples=500, seed=0, tags=tags,
            )  # fmt: skip
            lower, upper = result["quantiles"][groups, 0].T[[0, -1]]
            own = {"calibrator": method, "series": members.index, "time": labels.columns[at]}
            found.append(pd.DataFrame(own | {"lower": lower, "upper": upper}))
    pd.concat(found).to_parquet(path, index=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1])
