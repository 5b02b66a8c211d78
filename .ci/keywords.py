"""mypy reads this with the source. It fails where a line that is marked as wrong is no error."""

import driftline

driftline.run("backtest.csv", calibrators="aci", alphas=[0.1, 0.2], floor="counted", resume=True).verdict()
driftline.run(job="demo", window=None)
driftline.calibrate("backtest.csv", "aci", quantiles="deciles", save="tomorrow.csv")
driftline.sweep("backtest.csv", grid={"delay": [0, 5]}, levels=95)

driftline.run("backtest.csv", window="wide")  # type: ignore[arg-type]
driftline.run("backtest.csv", windows=10)  # type: ignore[call-arg]
driftline.arun("backtest.csv", side="both").close()  # type: ignore[arg-type]
driftline.calibrate("backtest.csv", alphas="0.1")  # type: ignore[arg-type]
driftline.sweep("backtest.csv", pool="yes")  # type: ignore[arg-type]
