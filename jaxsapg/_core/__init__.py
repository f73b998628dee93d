"""Shared and private: unknowns, statuses, array checks, random draws."""
