"""Events and JSON lines: one at a time into records, and records into blocks."""
