"""From an observed image to a model, its parameters and its MAP estimate."""

import dataclasses
import functools
import math
from typing import TYPE_CHECKING

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray

from jaxsapg._model import Model
from jaxsapg._unknown import Unknown, fill
from jaxsapg.estimation import Fit, Settled, estimate
from jaxsapg.likelihoods._base import Observation
from jaxsapg.psf import Parametric
from jaxsapg.restoration._grid import Grid, Units
from jaxsapg.restoration._noise import least_noise
from jaxsapg.restoration._noise_models import GaussianNoise
from jaxsapg.restoration._patches import representative
from jaxsapg.restoration._priors import PriorChoice
from jaxsapg.samplers import Huber, preconditioned
from jaxsapg.solvers import Solution, solve_map

if TYPE_CHECKING:
    from jaxsapg.selection import Selection

_MAP_TOLERANCE = 3e-3
# The pixels of the frame converge last and dominate the residual, but they are cropped away.
_FRAMED_MAP_TOLERANCE = 1e-2
# Beyond θσ = 100 the prior allows steps of a hundredth of the noise, and the result is flat.
_LARGEST_THETA_SIGMA = 100.0
# In less noise than this share of the image's spread, θ hardly changes but the frame mixes slowly.
_LEAST_SAMPLED_NOISE = 3e-3


@dataclasses.dataclass(frozen=True)
class Problem:
    noise: GaussianNoise
    prior: PriorChoice
    theta: float | None
    periodic: bool
    patches_above: int

    @functools.cached_property
    def grid(self) -> Grid:
        observed = self.noise.observed
        units = Units.of(observed, keep_zero=self.noise.keeps_zero)
        return Grid.around(observed, units, periodic=self.periodic, margin=self.prior.margin)

    @functools.cached_property
    def model(self) -> Model:
        return self._model_on(self.grid)

    @functools.cached_property
    def _sample(self) -> tuple[Grid, Model]:
        """What the parameters are estimated on: the image, or patches of it."""
        patches = representative(self.grid.observed, self.patches_above)
        if patches is self.grid.observed:
            return self.grid, self.model
        grid = Grid.around(patches, self.grid.units, periodic=False, margin=self.prior.margin)
        return grid, self._model_on(grid)

    def estimate(self, key: PRNGKeyArray) -> Fit:
        least = _LEAST_SAMPLED_NOISE * self.grid.units.scale
        if self.noise.sigma is not None and self.noise.sigma < least:
            noisier = dataclasses.replace(self.noise, sigma=least)
            return dataclasses.replace(self, noise=noisier).estimate(key)
        grid, model = self._sample
        # A small image pins θ down only loosely, and more precision than that is wasted.
        blind = isinstance(grid.observed.psf, Parametric)
        tolerance = max(0.015 if blind else 0.005, 1 / math.sqrt(grid.observed.values.size))
        return estimate(
            key,
            model,
            sampler=preconditioned(Huber(self.prior.knee), factor=1.0 if blind else 1.8),
            stop=Settled(tolerance, min_steps=200 if blind else 30),
            position=self.noise.start(grid),
        )

    def refine(self, key: PRNGKeyArray, params: dict[str, Array]) -> "Selection":
        """Move θ to where the estimated error of the MAP estimate is least."""
        from jaxsapg import selection  # it loads SciPy's optimisers, which takes time

        model = fill(self._sample[1], params | {"theta": Unknown(params["theta"] / 2)})
        return selection.select(key, model, selection.sure(), tolerance=_MAP_TOLERANCE)

    def is_flat(self, fit: Fit) -> bool:
        """Whether θ ran up to its bound, or the noise alone explains the image's spread."""
        if (self.noise.sigma or 0) > 0.97 * self.grid.units.scale:
            return True
        return bool(fit.params.get("theta", 0) > 0.95 * self._largest_theta)

    def solve(self, model: Model) -> Solution:
        framed = self.grid.shape != self.grid.observed.y.shape
        tolerance = _FRAMED_MAP_TOLERANCE if framed else _MAP_TOLERANCE
        return solve_map(model, tolerance=tolerance, position=self.noise.start(self.grid))

    @property
    def _largest_theta(self) -> float:
        sigma = self.noise.sigma or least_noise(self.noise.observed)
        return _LARGEST_THETA_SIGMA * self.grid.units.scale / sigma

    def _model_on(self, grid: Grid) -> Model:
        given = self.theta and self.theta * grid.units.scale
        prior = self.prior.build(grid, given or Unknown(upper=self._largest_theta))
        return Model(self.noise.likelihood(grid), prior)


@eqx.filter_jit
def predicted(likelihood: Observation, x: Array) -> Array:
    return likelihood.operator(x)
