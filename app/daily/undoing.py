"""Takes back the last calls to an open run."""

import os

import polars as pl

from driftline.engine.errors import InputError
from driftline.engine.log.reading import Log
from driftline.engine.log.receipts import Receipt, receipts_frame
from driftline.engine.session.session import Session


def undo(path: str | os.PathLike[str], calls: int = 1) -> pl.DataFrame:
    """Puts an open run back as it was before its last `calls`, and returns their receipts. The last ten can be undone.

    The calls that follow give the sets that they would have given had those never come. What was undone is kept in
    the run's folder, under undone/.

    >>> import polars as pl
    >>> days = pl.DataFrame({"time": range(30), "forecast": 10.0, "y": [9.0, 11.0] * 15})
    >>> _ = driftline.calibrate(days.head(20), out="job")
    >>> _ = driftline.calibrate(days.tail(10), out="job")
    >>> driftline.undo("job").select("call", "forecasts_new").rows()
    [(2, 10)]
    """
    return receipts_frame(undone(path, calls))


def undone(path: str | os.PathLike[str], calls: int) -> list[Receipt]:
    if isinstance(calls, bool) or not hasattr(calls, "__index__") or calls < 1:
        raise InputError(f"The number of calls to undo must be a whole number from 1 up, not {calls!r}.")
    log = Log(os.fspath(path))
    if not log.is_open:
        raise InputError(f"{log.folder} is not an open run of calibrate or live, so it has no calls to undo.")
    with Session.open(log.folder) as session:
        if not log.manifest["settings"].get("partitions"):
            return session.undo(int(calls))
        from driftline.daily.partitioned import check_can_go_back, take_back

        check_can_go_back(log.folder, to_call := len(Log(log.folder).calls()) - int(calls))
        receipts = session.undo(int(calls))
        take_back(log.folder, to_call)
        return receipts
