"""Any latent-variable model, from its joint log-density."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from jaxsapg._core.arrays import Shape, as_float
from jaxsapg._core.checks import check_finite
from jaxsapg._core.modules import as_pytree
from jaxsapg._core.printing import text_of
from jaxsapg._core.unknown import is_unknown
from jaxsapg.likelihoods import Likelihood
from jaxsapg.models._model import Model
from jaxsapg.operators import Gram
from jaxsapg.priors import Sum


class _Joint(Likelihood):
    """−log p(x, y | params), as a function of the latent variables laid end to end."""

    log_joint: Callable[[PyTree, PyTree, PyTree], Scalar]
    y: PyTree
    params: PyTree
    start: PyTree[Array]
    bound: Callable[[PyTree, PyTree], PyTree] | None

    @property
    def shape(self) -> Shape:
        return (sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(self.start)),)

    def energy(self, x: Array) -> Scalar:
        value = self.log_joint(ravel_pytree(self.start)[1](x), self.y, self.params)
        if jnp.shape(value) != ():
            raise ValueError(
                f"log_joint must return a scalar, not shape {jnp.shape(value)}; sum it"
            )
        return -value

    def curvature(self) -> Gram:
        if self.bound is None:
            return super().curvature()
        bounds = jax.tree.broadcast(self.bound(self.y, self.params), self.start)
        return Gram(ravel_pytree(jax.tree.map(jnp.full_like, self.start, bounds))[0], exact=False)

    def initial_position(self) -> Array:
        return ravel_pytree(self.start)[0]


class LatentModel(Model):
    """A model given by log p(x, y | params), for `estimate`, `sample` and `solve_map`.

    The score and the Langevin drift come from automatic differentiation.

    Args:
        log_joint: `log_joint(x, y, params)`, smooth in x. It must include every term that depends
            on an unknown parameter, normalising constants too.
        y: The data: any pytree of arrays.
        params: A pytree, such as a dict or an Equinox module, whose leaves are values or
            `Unknown`s with a start.
        position: A first value of the latent variables x: any pytree of real arrays. Results have
            the same structure.
        curvature: `curvature(y, params)`, an upper bound on the Hessian of −log_joint in x: one
            number, or a diagonal with the structure of x. It sets the sampler's steps. Default:
            twice the Hessian's largest eigenvalue at `position`.
    """

    likelihood: _Joint

    def __init__(
        self,
        log_joint: Callable[[PyTree, PyTree, PyTree], Scalar],
        y: PyTree,
        params: PyTree,
        position: PyTree[ArrayLike],
        *,
        curvature: Callable[[PyTree, PyTree], PyTree] | None = None,
    ):
        self.likelihood = _Joint(
            as_pytree("log_joint", log_joint),
            jax.tree.map(jnp.asarray, y),
            jax.tree.map(
                lambda p: jnp.asarray(p) if eqx.is_array_like(p) else p, params, is_leaf=is_unknown
            ),
            jax.tree.map(as_float, position),
            None if curvature is None else as_pytree("curvature", curvature),
        )
        self.prior = Sum()
        check_finite("position", self.likelihood.initial_position())

    @property
    def params(self) -> PyTree:
        """The parameters, with the structure they were given in."""
        return self.likelihood.params

    def pack(self, x: Any) -> Array:
        return ravel_pytree(jax.tree.map(as_float, x))[0]

    def unpack(self, x: Array) -> PyTree[Array]:
        return ravel_pytree(self.likelihood.start)[1](x)

    def _heading(self) -> str:
        return f"LatentModel of x = {text_of(self.likelihood.start)}, where −log p(x | y) is"

    def _energy_lines(self) -> list[str]:
        joint = self.likelihood
        name, y, params = map(text_of, (joint.log_joint, joint.y, joint.params))
        return [f"    −{name}(x, y={y}, params={params})"]
