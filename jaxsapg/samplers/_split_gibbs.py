"""The split Gibbs sampler."""

from __future__ import annotations

import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree, Scalar

from jaxsapg._core.arrays import as_float
from jaxsapg._core.checks import check_positive
from jaxsapg._core.modules import replace
from jaxsapg.likelihoods import Split
from jaxsapg.models import Model
from jaxsapg.samplers._base import Sampler, State
from jaxsapg.samplers._langevin import myula
from jaxsapg.samplers._smoothing import MoreauYosida, Smoothing
from jaxsapg.samplers._target import Target


def _split(model: Model) -> Split:
    if not isinstance(model.likelihood, Split):
        raise TypeError("this sampler needs the split model: Model(Split(likelihood), prior)")
    return model.likelihood


class SplitGibbs(Sampler):
    """The state is z, and the memory is the x that moved it there."""

    smoothing: Smoothing
    factor: Scalar
    # If not, x is its conditional mean, and the chain is latent-space MYULA.
    draws: bool = eqx.field(static=True)

    def step(self, key: PRNGKeyArray, model: Model, state: State) -> State:
        split, target = _split(model), Target(model, self.smoothing)
        z, basis, step = state.coordinates, state.basis, self.step_size(model)
        x_key, z_key = jax.random.split(key)
        spread = split.in_basis(basis).spread(x_key) if self.draws else 0
        # (z − x)/ρ² is the gradient of the marginal likelihood, less the draw's own noise.
        drift = -step * (target.grad(z) - spread / split.rho2)
        moved = z + drift + jnp.sqrt(2 * step) * basis.white_noise(z_key, model.shape)
        return State(moved, basis, split.in_basis(basis).mean(z) + spread)

    def step_size(self, model: Model) -> Scalar:
        """The step δ for this model, in the squared units of x."""
        return self.factor / Target(model, self.smoothing).curvature.largest

    def init(self, model: Model, position: PyTree[ArrayLike] | None = None) -> State:
        x = super().init(model, position).position
        split, basis = _split(model), Target(model, self.smoothing).curvature.basis
        z = basis.analyse(x)
        spread = jnp.sqrt(split.rho2) * basis.white_noise(jax.random.key(0), model.shape)
        return State(z, basis, z + spread)

    def refined(self) -> Sampler | None:
        finer = replace(self, factor=self.factor / 4, smoothing=self.smoothing.refined())
        return finer if self.draws else None  # the published statistic measures the step itself

    def for_prior(self) -> Sampler:
        return myula(self.smoothing)

    def energy(self, model: Model, state: State) -> Scalar:
        """Of x and z together, with their normaliser in place of that of z alone."""
        split, z = _split(model), state.coordinates
        relaxed = split.in_basis(state.basis)
        normaliser = math.prod(model.shape) * jnp.log(split.rho2) / 2 - relaxed.log_volume()
        joint = relaxed.joint_energy(state.memory, z)
        return joint + normaliser + Target(model, self.smoothing).prior_energy(z)


def split_gibbs(smoothing: Smoothing | None = None, *, factor: float = 1.0) -> SplitGibbs:
    """The split Gibbs sampler (Vono, Dobigeon and Chainais, 2019), for a `Split` likelihood.

    It draws x given z exactly and then moves z by one MYULA step. That is `myula` on the same
    model with a noisy gradient, so prefer `myula` unless you are comparing the two.

    Args:
        smoothing: Default: `MoreauYosida()`.
        factor: The step is δ = factor / (1/(σ² + ρ²) + 1/λ). Stable below 2.
    """
    check_positive("factor", factor)
    check_positive("2 − factor", 2 - factor, "The largest stable factor is 2.")
    return SplitGibbs(smoothing or MoreauYosida(), as_float(factor), True)


def latent_myula(
    smoothing: Smoothing | None = None, *, statistic: Literal["exact", "published"] = "exact"
) -> Sampler:
    """MYULA on a `Split` likelihood, with a choice of how `estimate` scores ρ².

    Args:
        smoothing: Default: `MoreauYosida()`.
        statistic: `"exact"` follows Fisher's identity, and is plain `myula`. `"published"` uses
            ‖E[x | zₙ] − zₙ₊₁‖², which gives the published values of ρ². It mostly measures the
            step's own noise, and settles near 1.43σ² whatever the image.
    """
    if statistic not in ("exact", "published"):
        raise ValueError(f"statistic must be 'exact' or 'published', not {statistic!r}")
    if statistic == "exact":
        return myula(smoothing)
    return SplitGibbs(smoothing or MoreauYosida(), as_float(1.0), False)
