"""Runs whose stretches between events are compiled. Only these modules import numba."""
