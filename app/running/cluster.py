"""Dask clusters: the user's, or one of local processes."""

import asyncio
import contextlib
import logging
import os
import sys
import time
import types
from collections.abc import Iterator, Sequence
from typing import Any

from driftline.engine.errors import InputError

CONNECT_SECONDS = 10
PATIENCE_SECONDS = 120  # with a cluster that has no workers

# Dask's profiler, and its habit of handing freed memory straight back, cost a short run much of its time.
_LOCAL_CONFIG = {"distributed.worker.profile.enabled": False, "distributed.nanny.pre-spawn-environ": {}}


@contextlib.contextmanager
def connected(dask: Any) -> Iterator[Any]:
    """A client, from an address. A client that the caller made is used as it is, and left open."""
    distributed = _distributed("--dask")
    if isinstance(dask, distributed.Client):
        yield dask
        return
    address = getattr(dask, "scheduler_address", dask)
    if not isinstance(address, str) or not address.strip():
        raise InputError("--dask takes a scheduler's address, such as tcp://127.0.0.1:8786, or in Python a Client.")
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address}: {str(error).rstrip('.')}. "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from None
    with contextlib.closing(client):
        yield client


@contextlib.contextmanager
def local_client(workers: int) -> Iterator[Any]:
    """Of a cluster on loopback. A worker that dies is started again."""
    distributed, main = _distributed("--workers"), sys.modules["__main__"]
    import dask

    threads = {
        "POLARS_MAX_THREADS": os.environ.get("POLARS_MAX_THREADS", str(max(1, (os.cpu_count() or 1) // workers)))
    }
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": None, "silence_logs": logging.CRITICAL}
    # A spawned process imports the main script, which would start the user's run again if it has no guard.
    sys.modules["__main__"] = types.ModuleType("__main__")
    try:
        with (
            dask.config.set(_LOCAL_CONFIG),
            distributed.LocalCluster(n_workers=workers, threads_per_worker=1, env=threads, **options) as cluster,
            distributed.Client(cluster, set_as_default=False) as client,
        ):
            yield client
    finally:
        sys.modules["__main__"] = main


async def all_done(client: Any, futures: Sequence[Any]) -> None:
    """Raises an OSError if the cluster fails them, since the same call may then work again."""
    counted_at = manned_at = time.monotonic()
    try:
        while not all(future.done() for future in futures):
            await asyncio.sleep(0.02)
            if (now := time.monotonic()) - counted_at > 1:
                counted_at, manned_at = now, now if client.nthreads() else manned_at
            if now - manned_at > PATIENCE_SECONDS:
                raise TimeoutError(f"it has had no workers for {PATIENCE_SECONDS} seconds")
        for future in futures:
            future.result()
    except ImportError as error:
        raise InputError(f"A Dask worker cannot import {error.name}. Install it wherever Dask runs.") from None
    except InputError:
        raise
    except Exception as error:
        raise ConnectionError(
            f"The Dask cluster could not finish ({type(error).__name__}: {error}). If workers ran out of memory, use "
            "fewer of them, or more --partitions."
        ) from error
    finally:
        if client.status == "running":
            with contextlib.suppress(OSError):
                client.cancel(futures)


def _distributed(option: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(f"{option} needs a package that is not installed. Run: pip install distributed") from None
    return distributed
