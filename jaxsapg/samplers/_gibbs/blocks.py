"""Quadratic energies, and the auxiliary variables that make them simple."""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree, Scalar

from jaxsapg._core.arrays import add_scaled, reciprocal, scaled
from jaxsapg.likelihoods import CorrelatedGaussian, Gaussian, Observation
from jaxsapg.models import Model
from jaxsapg.operators import Basis, Composition, Gram, Identity, Operator
from jaxsapg.priors import SmoothPenalty

Decoupling = Literal["precision", "operator"] | None


class Block(NamedTuple):
    """(Hx − z)ᵀΛ(Hx − z) / 2. Signals are passed as coordinates in a basis."""

    operator: Operator
    precision: Gram
    target: PyTree[Array]

    def hessian(self) -> Gram:
        return self.operator.pull_back(self.precision)

    def image(self, x: Array, basis: Basis) -> PyTree[Array]:
        return self.operator.in_basis(basis)(x)

    def back(self, u: PyTree[Array], basis: Basis) -> Array:
        return self.operator.in_basis(basis).adjoint(u)

    def pull(self, image: PyTree[Array]) -> PyTree[Array]:
        """Λ(z − Hx)."""
        return jax.tree.map(lambda z, u: self.precision.times(z - u), self.target, image)

    def noise(self, key: PRNGKeyArray, covariance: Gram) -> PyTree[Array]:
        """Gaussian noise with the shape of Hx."""
        outputs, structure = jax.tree.flatten(_outputs(self.operator))
        if any(jnp.iscomplexobj(part) for part in outputs):
            raise ValueError("this sampler needs real data; use exact_gaussian() on complex data")
        keys = jax.random.split(key, len(outputs))
        return jax.tree.unflatten(
            structure,
            (_draw(k, covariance, part.shape) for k, part in zip(keys, outputs, strict=True)),
        )


def _outputs(operator: Operator) -> PyTree[jax.ShapeDtypeStruct]:
    return jax.eval_shape(lambda: operator(jnp.zeros(operator.shape)))


def _draw(key: PRNGKeyArray, covariance: Gram, shape: tuple[int, ...]) -> Array:
    white = covariance.basis.white_noise(key, shape)
    return covariance.basis.synthesise(
        covariance.apply(lambda v: jnp.sqrt(jnp.maximum(v, 0)), white)
    )


def _complement(level: Scalar, matrix: Gram) -> Gram:
    """level·I − matrix."""
    return matrix.scaled(-1) + Gram(level)


def net_data(noise: Observation) -> Array:
    """What Ax is to explain."""
    return noise.without_background().y if isinstance(noise, Gaussian) else noise.y


def likelihood_block(model: Model) -> Block:
    noise = model.likelihood
    if not isinstance(noise, Gaussian | CorrelatedGaussian):
        raise TypeError(
            f"this kernel needs Gaussian noise, not {type(noise).__name__}; for a GaussianMixture "
            "or StudentT, wrap it in samplers.gibbs(...)"
        )
    return Block(
        noise.operator, noise.loss_curvature().scaled(noise.masked(jnp.ones(()))), net_data(noise)
    )


def prior_blocks(model: Model) -> list[Block] | None:
    """None unless the prior is Gaussian."""
    blocks = []
    for term in model.terms():
        penalty = term.penalty
        if not isinstance(penalty, SmoothPenalty) or not (precision := penalty.curvature()).exact:
            return None
        slopes = penalty.grad(jax.tree.map(jnp.zeros_like, _outputs(term.operator)))
        centre = jax.tree.map(functools.partial(precision.times, function=reciprocal), slopes)
        blocks.append(Block(term.operator, precision, scaled(-1, centre)))
    return blocks


def complement_noise(key: PRNGKeyArray, block: Block, margin: Scalar) -> tuple[Array, Scalar]:
    """Noise of covariance I/μ − HᵀΛH, in pixels, and 1/μ.

    Where HᵀΛH has a structure (diagonal, circulant, a tight frame) its square root is taken
    directly. Otherwise the factors of H are peeled off one at a time: if n has covariance βI − M,
    and m has ‖P‖²I − PᵀP, then Pᵀn + √β·m has β‖P‖²I − PᵀMP.
    """
    if (hessian := block.hessian()).exact:
        level = hessian.largest / margin
        return _draw(key, _complement(level, hessian), block.operator.shape), level
    level = block.precision.largest / margin
    noise = block.noise(key, _complement(level, block.precision))
    for index, factor in enumerate(Composition(block.operator).factors, 1):
        if not (gram := factor.gram()).exact:
            raise ValueError(
                f"{type(factor).__name__} has no exact structure to draw the auxiliary variable "
                "with; make gradients periodic, or use perturbation_optimisation()"
            )
        own = _draw(
            jax.random.fold_in(key, index + 100), _complement(gram.largest, gram), factor.shape
        )
        noise, level = factor.adjoint(noise) + jnp.sqrt(level) * own, level * gram.largest
    return noise, level


def decoupled(
    key: PRNGKeyArray, block: Block, x: Array, basis: Basis, how: Decoupling, margin: Scalar
) -> Block:
    """Draw the auxiliary variable v given x, and return the block's energy given v."""
    if how is None:
        return block
    image = block.image(x, basis)
    if how == "precision":
        level = block.precision.largest / margin
        force = add_scaled(
            block.pull(image), 1, block.noise(key, _complement(level, block.precision))
        )
        return Block(block.operator, Gram(level), add_scaled(image, 1 / level, force))
    noise, level = complement_noise(key, block, margin)
    force = block.operator.adjoint(block.pull(image)) + noise
    return Block(Identity(block.operator.shape), Gram(level), basis.synthesise(x) + force / level)
