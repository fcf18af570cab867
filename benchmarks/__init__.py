"""Benchmarks. They report ratios from one interleaved run; docs/performance.md has the figures."""
