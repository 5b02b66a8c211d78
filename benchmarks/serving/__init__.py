"""Daily calls and live lines."""
