"""Sums of forecasts, as streams of their own."""
