"""Moved to feeds/records."""

from driftline.feeds.records.values import read_name as read_name
