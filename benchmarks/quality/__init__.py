"""How well sets and verdicts do, on real and simulated data."""
