"""Reproductions of published results, and benchmarks. They use only the public API."""
