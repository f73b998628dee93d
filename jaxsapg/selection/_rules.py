"""The rules for choosing θ. Each gives log θ and a status."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Scalar
from scipy import interpolate, optimize

from jaxsapg._core.arrays import as_float, concrete, joined, lifted, squared_norm
from jaxsapg._core.modules import replace
from jaxsapg._core.random import normal
from jaxsapg._core.status import Status
from jaxsapg._core.stein import stein_terms
from jaxsapg._core.unknown import Unknown, fill, find_unknowns
from jaxsapg.estimation import estimate
from jaxsapg.likelihoods import Gaussian, Likelihood, Observation, Poisson
from jaxsapg.selection._path import PRECISION, Choice, Path
from jaxsapg.selection._select import Rule

# The size of the probe behind the degrees of freedom, in units of σ.
_PROBE = 0.1
_MOST_ALTERNATIONS = 60
# In log θ.
_NEARBY = 0.2


def marginal_likelihood(**options: Any) -> Rule:
    """Maximise p(y | θ) with `estimate`, which gets these options."""

    def rule(path: Path) -> Choice:
        fit = estimate(path.key, path.model, **options)
        return np.log(ravel_pytree(fit.params)[0]), fit.status

    return rule


def discrepancy(ratio: float = 1.0) -> Rule:
    """Morozov's principle: the θ at which ‖y − Ax̂‖² = ratio·nσ², or in general 2f(x̂) = ratio·n."""

    def rule(path: Path) -> Choice:
        _noise_variances(path.model.likelihood)
        wanted = ratio * path.count / 2
        return path.root(
            lambda at: math.log(float(path.model.likelihood.energy(path.value(at))) / wanted)
        )

    return rule


def joint_map(shape: float = 1.0, rate: float = 0.0) -> Rule:
    """Hierarchical Bayes: alternate x̂ with θ = (d/α + shape − 1) / (g(x̂) + rate).

    That climbs p(x, θ | y) under a Gamma(shape, rate) prior on θ (Pereyra, Bioucas-Dias and
    Figueiredo, 2015). In a `Sum`, each part is treated as if it were alone.
    """

    def rule(path: Path) -> Choice:
        blank = fill(path.model, {name: Unknown() for name in path.model.unknowns})
        point = path.start
        for _ in range(_MOST_ALTERNATIONS):
            matched = find_unknowns(blank.with_starts(path.value(point)))
            plain = ravel_pytree({name: u.initial for name, u in matched.items()})[0]
            counts = ravel_pytree({name: u.information for name, u in matched.items()})[0]
            wanted = np.log(np.asarray((counts + shape - 1) / (counts / plain + rate)))
            point, before = path.clipped(wanted), point
            if np.abs(point - path.start).max() > math.log(1e4):
                return before, Status.on_bound
            if np.abs(point - before).max() < PRECISION / 4:
                is_held = np.any((point != wanted) & (path.lower < path.upper))
                return point, Status.on_bound if is_held else Status.converged
        return point, Status.max_steps

    return rule


def marginal_map(shape: float = 1.0, rate: float = 0.0) -> Rule:
    """Hierarchical Bayes with the weight marginalised.

    As `joint_map` with θ integrated out, so that θ = (d/α + shape) / (g(x̂) + rate).
    """
    return joint_map(shape + 1, rate)


def _fit_and_freedom(path: Path, point: ArrayLike) -> tuple[Scalar, Scalar]:
    """‖y − Ax̂‖² and Σ vᵢ·∂(Ax̂)ᵢ/∂yᵢ, both over the mean of the noise variances v.

    The sum comes from a finite difference along one random direction.
    """
    noise, model = path.model.likelihood, path.model_at(point)
    variances, offset = _noise_variances(noise)
    assert isinstance(noise, Observation)
    signs = jnp.sign(normal(path.key, (2,) * jnp.iscomplexobj(noise.y) + noise.y.shape))
    probe = noise.masked(
        jnp.sqrt(variances) * (joined(signs) if jnp.iscomplexobj(noise.y) else signs)
    )
    # A derivative in θ cannot pass through the path's cache.
    value = path.solve(model).value if concrete(point) is None else path.value(point)
    nudged = replace(model, likelihood=replace(noise, y=noise.y + _PROBE * probe))
    fit, other = noise.operator(value), noise.operator(path.solve(nudged).value)
    mean_variance = squared_norm(probe) / noise.count_observed()
    residual = noise.masked(noise.y - offset - fit)
    misfit, freedom = stein_terms([residual], [(other - fit) / _PROBE], probe)
    return misfit[0, 0] / mean_variance, freedom[0] / mean_variance


def _noise_variances(noise: Likelihood) -> tuple[Array, ArrayLike]:
    """Unbiased estimates of them, and the mean of y at x = 0."""
    if isinstance(noise, Poisson):
        # Less than a hundredth of a photon would be nudged below zero.
        return noise.gain * jnp.where(noise.y > _PROBE**2 * noise.gain, noise.y, 0), lifted(
            noise.background, noise.y.ndim
        )
    if isinstance(noise, Gaussian):
        return lifted(noise.sigma, noise.y.ndim) ** 2, noise.baseline()
    raise TypeError("this rule needs Gaussian or Poisson noise")


def _risk(path: Path, point: ArrayLike) -> Scalar:
    """Up to a constant and a factor."""
    misfit, freedom = _fit_and_freedom(path, point)
    return misfit + 2 * freedom


def sure() -> Rule:
    """Minimise Stein's unbiased estimate of ‖Ax̂ − Ax‖²: ‖y − Ax̂‖² − nσ² + 2σ²·tr ∂(Ax̂)/∂y.

    With photon noise, gain·yᵢ stands in for σ², which is unbiased to first order.
    """
    return lambda path: path.minimum(lambda at: float(_risk(path, at)))


def sugar() -> Rule:
    """SUGAR, which minimises the estimated risk by its gradient.

    Zero the derivative of `sure`'s risk, which `solve_map` gives (Deledalle et al., 2014). A solver
    that stops early makes that derivative erratic. So if the risk is lower at a θ a fifth away from
    the zero, the answer is that of `sure`.
    """

    def rule(path: Path) -> Choice:
        def slope(at: float) -> float:
            return float(jax.jvp(lambda t: _risk(path, t), (as_float(at),), (jnp.ones(()),))[1])

        point, status = path.root(slope)
        here, *beside = (_risk(path, path.clipped(point + side * _NEARBY)) for side in (0, -1, 1))
        if min(beside) < here:
            return sure()(path)
        return path.judged(point) if status == Status.converged else (point, status)

    return rule


def gcv() -> Rule:
    """Generalised cross-validation: minimise ‖y − Ax̂‖² / (n − tr ∂(Ax̂)/∂y)²."""

    def rule(path: Path) -> Choice:
        def score(at: float) -> float:
            misfit, freedom = _fit_and_freedom(path, at)
            return float(misfit / (path.count - freedom) ** 2)

        return path.minimum(score)

    return rule


def l_curve(points: int = 9, span: float = 1000.0) -> Rule:
    """The L-curve rule.

    The corner of (log ‖y − Ax̂‖, log g(x̂)), from `points` values of θ over a factor `span`.
    """

    def rule(path: Path) -> Choice:
        ends = path.clipped(path.scalar_start + math.log(span) * np.array([-0.6, 0.4]))
        grid, curve = np.linspace(ends[0], ends[1], points), []
        if ends[0] == ends[1]:
            return path.start, Status.on_bound
        for at in grid:
            model, x = path.model_at(at), path.value(at)
            size = max(float(model.prior.energy(x)), 1e-30)
            curve.append([math.log(model.likelihood.energy(x)) / 2, math.log(size) - at])
        fine, spline = np.linspace(grid[0], grid[-1], 400), interpolate.CubicSpline(grid, curve)
        (du, dv), (ddu, ddv) = spline(fine, 1).T, spline(fine, 2).T
        corner = np.argmax((du * ddv - dv * ddu) / (du**2 + dv**2) ** 1.5)
        is_inside = 0 < corner < len(fine) - 1
        return path.judged(fine[[corner]]) if is_inside else (fine[[corner]], Status.on_bound)

    return rule


def oracle(truth: ArrayLike | Callable[[Array], Any]) -> Rule:
    """The weights of least error: ‖x̂ − truth‖², or `truth(x̂)` if it is a function. For studies."""

    def error(x: Array) -> float:
        return float(truth(x) if callable(truth) else squared_norm(x - as_float(truth)))

    def rule(path: Path) -> Choice:
        if path.start.size == 1:
            return path.minimum(lambda at: error(path.value(at)))
        simplex = path.start + 0.6 * np.eye(path.start.size + 1, path.start.size, -1)
        options = {"initial_simplex": simplex, "xatol": 5 * PRECISION, "fatol": np.inf}
        found = optimize.minimize(
            lambda at: error(path.value(path.clipped(at))),
            path.start,
            method="Nelder-Mead",
            options=options,
        )
        point = path.clipped(found.x)
        return path.judged(point) if found.success else (point, Status.max_steps)

    return rule
