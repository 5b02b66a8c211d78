"""An invented country whose west votes unlike its east, for election night without a download."""

import numpy as np
import polars as pl

from driftline.engine.errors import InputError
from driftline.engine.events import Floats

# From east to west. The shift and spread are those of a swing that no covariate explains.
_REGION_COLUMNS = ("time_zone", "name", "units", "states", "shift", "spread")
_REGIONS = (
    ("America/New_York", "East", 1100, 11, 0.00, 0.060),
    ("America/Chicago", "Centre", 1200, 12, -0.03, 0.075),
    ("America/Denver", "Mountains", 450, 5, 0.06, 0.095),
    ("America/Los_Angeles", "West", 250, 2, 0.09, 0.105),
)


def simulated_country(seed: int = 0, *, has_states: bool = True) -> pl.DataFrame:
    """3,000 simulated counties in 30 states, with three elections each, in the columns of the real county table.

    Without `has_states`, each time zone is one state: that is the table whose checksum released runs hold.
    """
    if seed < 0:
        raise InputError(f"The seed must be 0 or more, not {seed}.")
    random = np.random.default_rng([seed, *b"simulated country"])
    regions = pl.DataFrame(_REGIONS, _REGION_COLUMNS, orient="row")
    region = regions[np.repeat(np.arange(len(regions)), regions["units"].to_numpy())]  # a row for each unit
    size = len(region)
    urban = random.standard_normal(size)
    covariates = {
        "share_minority": _share(-1.8 + 0.3 * urban + 0.9 * random.standard_normal(size)),
        "share_age_20_29": _share(-2.0 + 0.1 * urban + 0.2 * random.standard_normal(size)),
        "share_age_65_plus": _share(-1.4 - 0.15 * urban + 0.2 * random.standard_normal(size)),
        "share_bachelors": _share(-1.3 + 0.35 * urban + 0.35 * random.standard_normal(size)),
        "median_household_income": np.exp(10.85 + 0.12 * urban + 0.2 * random.standard_normal(size)).astype(np.int64),
    }
    explained = 0.5 * covariates["share_bachelors"] - 0.15 * covariates["share_minority"]
    votes = {"dem_2016": np.ceil(50 + np.exp(8.1 + 1.4 * urban + 0.6 * random.standard_normal(size)))}
    for before, after, national in (("dem_2016", "dem_2020", 0.07), ("dem_2020", "dem_2024", -0.17)):
        regional = random.normal(region["shift"].to_numpy(), region["spread"].to_numpy())
        votes[after] = np.ceil(votes[before] * np.exp(national + explained + regional))
    state = pl.int_range(pl.len()).over("name") * pl.col("states") // pl.col("units") + 1
    name = pl.format("Simulated {} {}", "name", state) if has_states else pl.format("Simulated {}", "name")
    return pl.DataFrame(
        {
            "unit": [f"simulated-{number:04}" for number in range(1, size + 1)],
            "state": region.select(name).to_series(),
            "time_zone": region["time_zone"],
            **{name: column.astype(np.int64) for name, column in votes.items()},
            **covariates,
        }
    )


def _share(log_odds: Floats) -> Floats:
    return np.round(1 / (1 + np.exp(-log_odds)), 4)
