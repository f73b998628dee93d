"""The methods of `restore`, by name."""

from typing import Any

from jaxsapg._core.checks import check_choice, check_kind
from jaxsapg.priors import PatchMixture
from jaxsapg.restoration._methods._base import Method
from jaxsapg.restoration._methods._blend import Blend
from jaxsapg.restoration._methods._learned import Learned
from jaxsapg.restoration._methods._penalised import SMOOTH, TGV, TOTAL_VARIATION, WAVELET
from jaxsapg.restoration._methods._plug_and_play import PlugAndPlay
from jaxsapg.restoration._methods._points import Points

METHODS: dict[str, Method] = {
    "tv": TOTAL_VARIATION,
    "wavelet": WAVELET,
    "tgv": TGV,
    "smooth": SMOOTH,
    "learned": Learned(),
    "points": Points(),
    "auto": Blend(),
}
"""The built-in `Method` for each name that `prior` takes."""


def method_of(prior: Any) -> tuple[str, Method]:
    """The name and the method for an argument `prior`."""
    if isinstance(prior, PatchMixture):
        return "learned", Learned(prior)
    if isinstance(prior, Method):
        names = (name for name, method in METHODS.items() if method is prior)
        return next(names, type(prior).__name__), prior
    if callable(prior) and not isinstance(prior, type):
        return method_of(PlugAndPlay(prior))
    if not isinstance(prior, str):
        check_kind(
            "prior", prior, Method, '"tv", a denoiser, a PatchMixture or a restoration.Method'
        )
    check_choice("prior", prior, tuple(METHODS))
    return prior, METHODS[prior]
