"""The old name of a record, until nothing uses it."""

from driftline.feeds.records.parser import Record

Message = Record
