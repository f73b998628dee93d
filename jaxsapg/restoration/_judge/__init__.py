"""The sixth stage: what is wrong with a result, and whether to try again. It runs in NumPy."""

from jaxsapg.restoration._judge._residual import EXCESS_LEVEL, OUTLIER_SIGMAS
from jaxsapg.restoration._judge._verdict import check_not_diverged, judge, poor_denoiser

__all__ = ["EXCESS_LEVEL", "OUTLIER_SIGMAS", "check_not_diverged", "judge", "poor_denoiser"]
