"""The life of a run: open, take, commit, undo, finish."""
