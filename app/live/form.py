"""The old name of a run's dialect, until nothing uses it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from driftline.feeds.records.dialect import Dialect
from driftline.jobs.job import Job, open_job_of


class Form(Dialect):
    @classmethod
    def of(cls, job: Job, first: Any, calendar: Any = None, models: Sequence[str] = (), keys: Any = None) -> "Form":
        types = {} if first.carried is None else dict(first.carried.schema)
        schema = replace(job.schema, has_targets=first.target is not None, models=tuple(models), carried=tuple(types))
        return cls(schema, calendar, dict(keys or {}), types)

    @classmethod
    def stored_in(cls, manifest: Mapping[str, Any]) -> "Form":
        return cls.from_stored(manifest["live"])

    def job(self) -> Job:
        return open_job_of(self)

    def objection(self, other: Dialect) -> str | None:
        return self.schema.objection(other.schema)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__dict__["schema"], name)
