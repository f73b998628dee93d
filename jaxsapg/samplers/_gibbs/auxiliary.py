"""Gibbs sampling with auxiliary variables."""

from __future__ import annotations

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree, Scalar

from jaxsapg._core.arrays import as_float, reciprocal, total
from jaxsapg._core.modules import recast
from jaxsapg.likelihoods import Gaussian
from jaxsapg.models import Model
from jaxsapg.operators import Basis, Gram
from jaxsapg.samplers._base import Sampler, State
from jaxsapg.samplers._gibbs.blocks import (
    Block,
    Decoupling,
    decoupled,
    likelihood_block,
    prior_blocks,
)


class Auxiliary(Sampler):
    likelihood: Decoupling = eqx.field(static=True)
    prior: Decoupling = eqx.field(static=True)
    margin: Scalar

    def step(self, key: PRNGKeyArray, model: Model, state: State) -> State:
        x, basis = state.coordinates, state.basis
        auxiliary_key, signal_key = jax.random.split(key)
        blocks = self._given_auxiliaries(auxiliary_key, model, x, basis)
        hessian = _hessian(blocks)
        force = total(block.back(block.pull(block.image(x, basis)), basis) for block in blocks)
        spread = hessian.apply(
            lambda v: jnp.sqrt(reciprocal(v)), basis.white_noise(signal_key, model.shape)
        )
        return State(x + hessian.apply(reciprocal, force) + spread, basis, None)

    def init(self, model: Model, position: PyTree[ArrayLike] | None = None) -> State:
        x = super().init(model, position).position
        basis = _hessian(self._given_auxiliaries(jax.random.key(0), model, x, Basis())).basis
        return State(basis.analyse(x), basis, None)

    def _given_auxiliaries(
        self, key: PRNGKeyArray, model: Model, x: Array, basis: Basis
    ) -> list[Block]:
        if (priors := prior_blocks(model)) is None:
            raise TypeError(
                "an exact draw needs a Quadratic prior; for others pass a kernel that moves x, as "
                "in auxiliary('operator', inner=proximal_mala())"
            )
        blocks, hows = (
            [likelihood_block(model), *priors],
            [self.likelihood] + [self.prior] * len(priors),
        )
        keys = jax.random.split(key, len(blocks))
        return [
            decoupled(k, b, x, basis, how, self.margin)
            for k, b, how in zip(keys, blocks, hows, strict=True)
        ]


def _hessian(blocks: list[Block]) -> Gram:
    hessian = total(block.hessian() for block in blocks)
    if not hessian.exact:
        raise ValueError(
            "the likelihood and the prior are not diagonal in one basis. Decouple more of them, as "
            "with auxiliary('precision') or auxiliary('operator', 'operator'); make a Gradient "
            "periodic; or use perturbation_optimisation()"
        )
    return hessian


class AroundKernel(Sampler):
    """Decouples the likelihood, and leaves the move of x to another kernel."""

    how: Decoupling = eqx.field(static=True)
    margin: Scalar
    inner: Sampler

    def step(self, key: PRNGKeyArray, model: Model, state: State) -> State:
        auxiliary_key, signal_key = jax.random.split(key)
        simple = self._given_auxiliary(auxiliary_key, model, state.coordinates, state.basis)
        return self.inner.step(signal_key, simple, state)

    def init(self, model: Model, position: PyTree[ArrayLike] | None = None) -> State:
        x = super().init(model, position).position
        return self.inner.init(self._given_auxiliary(jax.random.key(0), model, x, Basis()), x)

    def _given_auxiliary(self, key: PRNGKeyArray, model: Model, x: Array, basis: Basis) -> Model:
        block = decoupled(key, likelihood_block(model), x, basis, self.how, self.margin)
        sigma = jax.lax.rsqrt(block.precision.values)
        white = recast(
            None, Gaussian, y=block.target, operator=block.operator, observed=None, sigma=sigma
        )
        return Model(white, model.prior)

    def tuned(self, state: State, gain: Scalar) -> State:
        return self.inner.tuned(state, gain)

    def traced(self, state: State) -> dict[str, Array]:
        return self.inner.traced(state)


def auxiliary(
    likelihood: Decoupling = "precision",
    prior: Decoupling = None,
    *,
    inner: Sampler | None = None,
    margin: float = 0.99,
) -> Sampler:
    """Exact sampling of a Gaussian model by data augmentation (Marnissi et al., 2017).

    Each energy (Hx − z)ᵀΛ(Hx − z)/2 can be given an auxiliary variable v, given which it is simple:

    - `"precision"` (Algorithm 1): v ~ N(ΓHx, Γ) with Γ = I/μ − Λ leaves white noise behind H.
    - `"operator"` (Algorithm 2): v ~ N(Γx, Γ) with Γ = I/μ − HᵀΛH leaves white noise on x itself.

    Decouple as little as lets x be drawn: each v makes successive draws more alike.

    Args:
        likelihood: How to decouple the likelihood; None leaves it.
        prior: The same for each `Quadratic` prior.
        inner: For a prior that is not Gaussian, the kernel that moves x given v, such as
            `vectorwise()` or `proximal_mala()`. Default: x is drawn exactly.
        margin: ε, up to 1, in μ = ε / (the largest eigenvalue that is removed).
    """
    for how in (likelihood, prior):
        if how not in ("precision", "operator", None):
            raise ValueError(f"decouple 'precision', 'operator' or None, not {how!r}")
    if not 0 < margin <= 1:
        raise ValueError(f"margin must be above 0 and at most 1, not {margin}")
    if inner is None:
        return Auxiliary(likelihood, prior, as_float(margin))
    if prior is not None or likelihood is None:
        raise ValueError("with an inner kernel, decouple the likelihood and not the prior")
    return AroundKernel(likelihood, as_float(margin), inner)


def exact_gaussian() -> Sampler:
    """Independent draws from a Gaussian posterior that is diagonal in one basis, as Fourier's."""
    return auxiliary(None)
