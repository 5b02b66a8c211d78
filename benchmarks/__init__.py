"""Run one from the project's root, as in: python -m benchmarks.scale.start_up"""
