"""Gibbs sampling of signals that are mostly exact zeros."""
