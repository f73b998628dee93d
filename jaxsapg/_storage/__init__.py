"""Shared and private: archives, checkpoints, atomic writes, limits."""
