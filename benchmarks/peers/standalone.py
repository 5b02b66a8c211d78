"""`driftline.Calibrator`, a forecast at a time, beside adaptive-conformal-inference on the same simulated data.

pip install -r benchmarks/requirements.txt
python -m benchmarks.peers.standalone
"""

import numpy as np

import driftline
from benchmarks.peers import plain_rules
from benchmarks.peers.peer_loops import AdaptiveConformalInference
from benchmarks.peers.plain_rules import Floats
from benchmarks.peers.replays import SIMULATED, scores_of, simulated
from benchmarks.timing import Table, figure, parse_options, require_close, seconds_of

SERIES = 1000


def one_at_a_time(spec: str, pairs: list[tuple[float, float]]) -> Floats:
    calibrator, radii = driftline.Calibrator(spec), []
    for forecast, label in pairs:
        issued = calibrator.predict(forecast)
        radii.append(np.nan if issued.warming_up else issued.upper - forecast)
        calibrator.update(issued, label)
    return np.array(radii)


def with_ids(cases: list[tuple[str, float, float]]) -> Floats:
    calibrator, radii = driftline.Calibrator("aci"), []
    for name, forecast, label in cases:
        issued = calibrator.predict(forecast, id=name)
        radii.append(np.nan if issued.warming_up else issued.upper - forecast)
        calibrator.update(name, label)
    return np.array(radii)


def in_arrays(forecasts: Floats, labels: Floats) -> Floats:
    """Both are [step, series]."""
    calibrator, names, radii = driftline.Calibrator("aci"), np.arange(forecasts.shape[1]), []
    for forecast, label in zip(forecasts, labels, strict=True):
        issued = calibrator.predict(forecast, series=names)
        radii.append(np.where(issued.warming_up, np.nan, issued.upper - forecast))
        calibrator.update(issued, label)
    return np.array(radii)


def main() -> None:
    options = parse_options(__doc__)
    table, rows = (
        Table("A calibrator alone", "adaptive-conformal-inference", options),
        3000 if options.quick else 50_000,
    )
    peer, panel = AdaptiveConformalInference(simulated(rows)), simulated(rows // 100, SERIES)
    arrays = [panel[name].to_numpy().reshape(-1, SERIES) for name in ("forecast", "y")]
    expected = plain_rules.aci(peer.scores).thresholds
    require_close("Calibrator", one_at_a_time("aci", peer.pairs), expected)
    require_close(
        "Calibrator on arrays", in_arrays(*arrays)[:, 0], plain_rules.aci(scores_of(panel)[::SERIES]).thresholds
    )
    cases = [(f"request-{number:08x}", *pair) for number, pair in enumerate(peer.pairs)]
    require_close("Calibrator with ids", with_ids(cases), expected)
    peer.verify(expected)
    one_at_a_time("auto", peer.pairs[:10])

    times: dict[str, list[float]] = {"aci": [], "auto": [], "ids": [], "arrays": [], "peer": []}
    for _ in range(options.repeats):
        for spec in ("aci", "auto"):
            times[spec].append(seconds_of(one_at_a_time, spec, peer.pairs) / rows * 1e6)
        times["ids"].append(seconds_of(with_ids, cases) / rows * 1e6)
        times["arrays"].append(seconds_of(in_arrays, *arrays) / len(panel) * 1e6)
        times["peer"].append(seconds_of(peer.run) / rows * 1e6)
    table.add_speedup("`aci`: a predict and its update", times["aci"], times["peer"], "µs", at_least=15)
    table.add("the same, in µs", figure(times["aci"], "µs"), "", times["aci"], "µs", under=10)
    table.add("the same, with text ids", figure(times["ids"], "µs"), "", times["ids"], "µs", under=10)
    table.add("`auto`", figure(times["auto"], "µs"), "", times["auto"], "µs")
    table.add_speedup(f"`aci`, in arrays of {SERIES:,} series", times["arrays"], times["peer"], "µs")
    table.notes += [SIMULATED, f"The peer, timed on {rows:,} forecasts. {peer.agreement}"]
    table.print(peer.package)


if __name__ == "__main__":
    main()
