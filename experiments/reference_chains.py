"""Hamiltonian Monte Carlo with a Metropolis correction, which shares no code with the library.

It draws signals from priors, and finds the maximiser of the marginal likelihood without bias.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

Energy = Callable[[jax.Array], jax.Array]
_ACCEPTANCE, _LEAPS = 0.75, 10


class Law(NamedTuple):
    """The density exp(−energy(s·x)) of pictures, for the scale s = θ^(1/degree)."""

    energy: Energy
    degree: float = 1.0
    # Roughly the precision of a mode at s = 1, from the eigenvalue of the Laplacian.
    power: Callable[[np.ndarray], np.ndarray] = np.ones_like
    # The dimension of what it leaves free: nothing, the level, or a plane.
    free: int = 0
    # Whether x is the absolute value of what the chain moves.
    is_folded: bool = False


def _laplacian(cycles: np.ndarray) -> np.ndarray:
    along = 4 * np.sin(np.pi * cycles) ** 2
    return along[:, None] + along[None]


def _by_cosines(gains: jax.Array, x: jax.Array) -> jax.Array:
    cosines = jnp.asarray(scipy.fft.dct(np.eye(len(x)), norm="ortho", axis=0), float)
    return cosines.T @ (gains * (cosines @ x @ cosines.T)) @ cosines


def _by_waves(gains: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.fft.irfft2(gains[:, : len(x) // 2 + 1] * jnp.fft.rfft2(x), x.shape)


def _transition(key: jax.Array, energy: Energy, scaled: Energy, x: jax.Array, step: jax.Array):
    """With `scaled` as the symmetric root of the inverse mass. Gives x and the chance it had."""
    momentum_key, length_key, coin_key = jax.random.split(key, 3)
    step = step * jax.random.uniform(length_key, minval=0.7, maxval=1.3)
    slope = jax.value_and_grad(energy)
    momentum, (before, gradient) = jax.random.normal(momentum_key, x.shape), slope(x)

    def leap(_: int, now: tuple) -> tuple:
        at, push, force, _ = now
        push = push - step / 2 * force
        at = at + step * scaled(push)
        value, gradient = slope(at)
        force = scaled(gradient)
        return at, push - step / 2 * force, force, value

    at, push, _, after = jax.lax.fori_loop(0, _LEAPS, leap, (x, momentum, scaled(gradient), before))
    gain = before - after + (jnp.sum(momentum**2) - jnp.sum(push**2)) / 2
    chance = jnp.nan_to_num(jnp.exp(jnp.minimum(gain, 0)))
    return jnp.where(jax.random.uniform(coin_key) < chance, at, x), chance


def drawn(key: jax.Array, law: Law, side: int, transitions: int) -> jax.Array:
    """A picture from the law at s = 1, preconditioned by cosines. Its free part is left at 0."""
    power = law.power(_laplacian(np.arange(side) / (2 * side)))
    sizes = jnp.asarray(np.where(power > 0, np.maximum(power, 1e-12) ** -0.5, 0), float)
    scaled = functools.partial(_by_cosines, sizes)

    def advance(now: tuple, index: jax.Array) -> tuple[tuple, None]:
        x, chance = _transition(jax.random.fold_in(key, index + 1), law.energy, scaled, *now)
        gain = 0.3 * (2 * index < transitions)  # the step is fixed in the second half
        return (x, now[1] * jnp.exp(gain * (chance - _ACCEPTANCE))), None

    first = scaled(jax.random.normal(jax.random.fold_in(key, 0), (side, side))), jnp.array(0.1)
    (x, _), _ = jax.lax.scan(advance, first, jnp.arange(transitions))
    ramp = jnp.linspace(-1, 1, side) / jnp.linalg.norm(jnp.linspace(-1, 1, side))
    if law.free == 3:
        x = x - ramp[:, None] * jnp.mean(ramp @ x) - ramp[None] * jnp.mean(x @ ramp)
    return jnp.abs(x) if law.is_folded else x


def maximiser(
    key: jax.Array,
    law: Law,
    data: tuple[jax.Array, jax.Array, jax.Array, jax.Array],
    start: jax.Array,
    transitions: int,
) -> jax.Array:
    """θ, for y = seen·(x blurred by a kernel) + σ·noise, from a start in x and s = 1.

    The kernel is the outer product of some odd number of symmetric taps with themselves. The score
    has Stein's control variate (Wx)·∇U − tr W, whose mean under an exact chain is 0.
    """
    (y, taps, seen, sigma), side = data, len(start)
    # Waves suit the periodic blur, and cosines the prior's open border. The chain takes turns.
    grids, offsets = (np.fft.fftfreq(side), np.arange(side) / (2 * side)), np.arange(len(taps))
    along = [np.cos(2 * np.pi * np.outer(grid, offsets - len(taps) // 2)) @ taps for grid in grids]
    transfers = [jnp.outer(gains, gains) for gains in along]
    powers = [jnp.asarray(law.power(_laplacian(grid)), float) for grid in grids]
    # Under a mask, a prior without differences is diagonal in pixels.
    is_pixelwise = (law.free == 0) & ~jnp.all(seen == 1)

    def energy(x: jax.Array, log_scale: jax.Array) -> jax.Array:
        image = _by_waves(transfers[0], jnp.abs(x) if law.is_folded else x)
        return jnp.sum((seen * (image - y) / sigma) ** 2) / 2 + law.energy(jnp.exp(log_scale) * x)

    def curvatures(basis: int, log_scale: jax.Array) -> tuple[jax.Array, jax.Array]:
        of_data = jnp.where(is_pixelwise, seen, transfers[basis] ** 2 * jnp.mean(seen)) / sigma**2
        return of_data, jnp.exp(2 * log_scale) * powers[basis] / 2

    def applied(basis: int, gains: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.where(is_pixelwise, gains * x, (_by_waves, _by_cosines)[basis](gains, x))

    def advance(now: tuple, index: jax.Array) -> tuple[tuple, jax.Array]:
        x, steps, log_scale = now
        for basis in (0, 1):
            scaled = functools.partial(applied, basis, sum(curvatures(basis, log_scale)) ** -0.5)
            own = jax.random.fold_in(key, 2 * index + basis)
            x, chance = _transition(own, lambda at: energy(at, log_scale), scaled, x, steps[basis])
            steps = steps.at[basis].multiply(jnp.exp(3 / (index + 10.0) * (chance - _ACCEPTANCE)))
        of_data, of_prior = curvatures(1, log_scale)
        share = of_prior / (of_prior + of_data)
        in_x, in_scale = jax.grad(energy, (0, 1))(x, log_scale)
        control = jnp.sum(applied(1, share, x) * in_x) - jnp.sum(share)
        score, information = x.size - law.free - in_scale + control, 2 * jnp.sum((1 - share) ** 2)
        gain = jnp.where(index < 20, 0, 0.5 * (index + 1.0) ** -0.5)
        return (x, steps, log_scale + jnp.clip(gain * score / information, -0.05, 0.05)), log_scale

    rounds, first = transitions // 2, (start, jnp.full(2, 0.1), jnp.zeros(()))
    _, path = jax.lax.scan(advance, first, jnp.arange(rounds))
    return jnp.exp(law.degree * jnp.mean(path[rounds // 3 :]))
