"""The arguments of `restore` other than arrays, checked."""

import dataclasses
from typing import Any

from jaxsapg._core.checks import check_choice, check_count, check_finite, check_positive
from jaxsapg._core.observed import real_array
from jaxsapg.restoration._methods import Method


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of the same names. `sigma` is None where it was given as a map.

    `prior` is the name of `method`, and `psf_name` the PSF if it was given as a text.
    """

    psf_name: str | None
    prior: str
    method: Method
    noise: str
    boundary: str
    sigma: float | None
    has_noise_map: bool
    theta: float | None
    gain: float | None
    offset: float | None
    background: float | None
    nonnegative: bool | None
    refine: bool | None
    uncertainty: bool
    uncertainty_steps: int | None
    patches_above: int
    seed: int
    progress: bool
    trust_psf: bool
    gamma: str | float
    remove_rings: bool
    time_axis: int | None

    def __post_init__(self) -> None:
        check_choice("noise", self.noise, ("auto", "gaussian", "impulsive", "poisson"))
        check_choice("boundary", self.boundary, ("unknown", "periodic"))
        check_count("seed", self.seed, 0)
        check_count("patches_above", self.patches_above, 1024)
        if self.uncertainty_steps is not None:
            check_count("uncertainty_steps", self.uncertainty_steps, 20)
        if isinstance(self.gamma, str):
            check_choice("gamma", self.gamma, ("auto", "srgb"))
        is_impulsive, is_poisson = self.noise == "impulsive", self.noise == "poisson"
        if self.prior == "auto" and self.theta is not None:
            raise ValueError("theta belongs to one prior; name that prior, or leave theta out")
        is_light = is_poisson or self.offset is not None or self.background is not None
        if is_light and self.gamma not in ("auto", 1):
            raise ValueError(
                "photon noise, offset and background describe linear data; leave out them or gamma"
            )
        if not is_poisson and self.gain not in (None, 1):
            raise ValueError("gain applies only to Poisson noise; pass noise='poisson' with it")
        if (is_poisson and self.has_sigma) or (is_impulsive and self.has_noise_map):
            raise ValueError(f"{self.noise} noise takes no such sigma; leave it out")

    @property
    def has_sigma(self) -> bool:
        return self.sigma is not None or self.has_noise_map

    @property
    def is_unitless(self) -> bool:
        """Whether nothing was stated that takes the values as they are."""
        stated = (self.theta, self.gain, self.offset, self.background)
        return not self.has_sigma and self.noise != "poisson" and all(v is None for v in stated)

    @property
    def removed_level(self) -> float:
        """What is subtracted from the scene before it is returned."""
        level = (self.offset or 0.0) if self.background is None else self.background
        return level if self.noise == "poisson" else 0.0

    @property
    def memory(self) -> float:
        """The memory needed, relative to the defaults."""
        return self.method.memory + 0.5 * self.uncertainty


def optional_number(name: str, value: Any) -> float | None:
    if value is None:
        return None
    number = real_array(name, value)
    if number.size != 1:
        raise ValueError(f"{name} must be a single number, not an array of shape {number.shape}")
    check_finite(name, number)
    return number.item()


def optional_scale(name: str, value: Any) -> float | None:
    if (number := optional_number(name, value)) is not None:
        check_positive(name, number, "Leave it out to have it estimated.")
    return number
