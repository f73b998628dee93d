"""Exact samplers for conditionally Gaussian models, after Marnissi et al. (2017)."""
