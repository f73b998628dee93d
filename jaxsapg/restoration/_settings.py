"""What the caller of `restore` chose, other than arrays."""

import dataclasses
from typing import Any

from jaxsapg._core.checks import check_choice, check_count, check_finite, check_positive
from jaxsapg._core.observed import Observed, real_array
from jaxsapg.priors import PatchMixture
from jaxsapg.psf import Parametric
from jaxsapg.restoration._priors import ADAPTIVE, PRIORS

# Every prior is tried twice on the patches, so they must be few.
_BLENDED_PATCHES_ABOVE = 2**16


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of the same names. `sigma` is None where it was given as a map.

    `mixture` is a `PatchMixture` that was given as the prior, which is then named "learned".
    """

    psf_name: str | None
    prior: str
    mixture: PatchMixture | None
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

    def __post_init__(self) -> None:
        check_choice("prior", self.prior, (*PRIORS, *ADAPTIVE))
        check_choice("noise", self.noise, ("auto", "gaussian", "impulsive", "poisson"))
        check_choice("boundary", self.boundary, ("unknown", "periodic"))
        check_count("seed", self.seed, 0)
        check_count("patches_above", self.patches_above, 1024)
        if self.uncertainty_steps is not None:
            check_count("uncertainty_steps", self.uncertainty_steps, 20)
        is_impulsive, is_poisson = self.noise == "impulsive", self.noise == "poisson"
        if self.prior == "auto" and self.theta is not None:
            raise ValueError("theta belongs to one prior; name that prior, or leave theta out")
        if self.refine and is_impulsive:
            raise ValueError("refine needs Gaussian or Poisson noise")
        if not is_poisson and self.gain not in (None, 1):
            raise ValueError("gain applies only to Poisson noise; pass noise='poisson' with it")
        if (is_poisson and self.has_sigma) or (is_impulsive and self.has_noise_map):
            raise ValueError(f"{self.noise} noise takes no such sigma; leave it out")

    @property
    def has_sigma(self) -> bool:
        return self.sigma is not None or self.has_noise_map

    @property
    def removed_level(self) -> float:
        """What is taken off the scene before it is returned."""
        level = (self.offset or 0.0) if self.background is None else self.background
        return level if self.noise == "poisson" else 0.0

    @property
    def may_refine(self) -> bool:
        is_wanted = self.refine is None or bool(self.refine)
        return self.theta is None and self.noise != "impulsive" and is_wanted

    @property
    def groundwork(self) -> "Settings":
        """Those of the weighted penalty that is solved first: the prior itself, if it is one."""
        if self.prior in PRIORS:
            return self
        most = _BLENDED_PATCHES_ABOVE if self.prior == "auto" else self.patches_above
        return dataclasses.replace(
            self, prior="tv", theta=None, patches_above=min(self.patches_above, most)
        )

    @property
    def memory_cost(self) -> float:
        """Relative to the defaults."""
        return (ADAPTIVE.get(self.prior) or PRIORS[self.prior].cost) + 0.5 * self.uncertainty

    def recorded(self, observed: Observed, *, refined: bool, nonnegative: bool) -> dict[str, Any]:
        """`Restoration.settings`, with what was decided where the caller left it open."""
        return {
            "psf": self.psf_name or _described(observed.psf),
            "prior": self.prior,
            "noise": self.noise,
            "boundary": self.boundary,
            "channel_axis": observed.channel_axis,
            "spacing": observed.spacing and list(observed.spacing),
            "gain": self.gain or 1.0,
            "offset": self.offset,
            "background": self.background or 0.0,
            "nonnegative": nonnegative,
            "refine": refined,
            "uncertainty": bool(self.uncertainty),
            "uncertainty_steps": self.uncertainty_steps and int(self.uncertainty_steps),
            "patches_above": int(self.patches_above),
            "trust_psf": bool(self.trust_psf),
            "seed": int(self.seed),
        }


def _described(psf: Any) -> str | None:
    if psf is None:
        return None
    return psf.family if isinstance(psf, Parametric) else f"{'×'.join(map(str, psf.shape))} kernel"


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
