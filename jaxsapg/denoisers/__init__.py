"""Denoisers that learn from the noisy image alone, as pure functions of it and its noise.

They take signals, pictures and volumes, with or without channels, and run under `jit` and `vmap`.
The noise is a standard deviation (a number, or an array that broadcasts to the image), a
`noise.Detector`, or a `Noise`.
"""

from jaxsapg.denoisers._mixture import fit_mixtures, mixture_filter
from jaxsapg.denoisers._multiscale import fit_multiscale, multiscale
from jaxsapg.denoisers._noisy import Noise
from jaxsapg.denoisers._nonlocal_bayes import nonlocal_bayes

__all__ = [
    "Noise",
    "fit_mixtures",
    "fit_multiscale",
    "mixture_filter",
    "multiscale",
    "nonlocal_bayes",
]
