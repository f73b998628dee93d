"""Which prior an estimate belongs to."""

from jaxtyping import Array

from jaxsapg.priors import Prior, Sum
from jaxsapg.samplers import Huber, MoreauYosida, Sampler


def label_of(prior: Prior, is_rough: bool, sampler: Sampler) -> tuple[str, Array | None]:
    """A text, and the knee that goes in place of any `{}` in it."""
    name, smoothing = _name_of(prior), getattr(sampler, "smoothing", None)
    if not is_rough or type(sampler).energy is Sampler.energy:
        return name and f"{name} as written", None
    if isinstance(smoothing, Huber):
        narrow = ", narrow=True" * smoothing.narrow
        return f"{name} smoothed by Huber({{}}{narrow})", smoothing.knee
    if isinstance(smoothing, MoreauYosida):
        return f"{name}, sampled through its Moreau–Yosida envelope", None
    return f"{name} as the sampler smooths it", None


def _name_of(prior: Prior) -> str:
    if isinstance(prior, Sum):
        return " + ".join(_name_of(part) for _, part in sorted(prior.parts.items()))
    return type(prior).__name__
