"""Comparisons, the benchmark and the figures of the paper."""
