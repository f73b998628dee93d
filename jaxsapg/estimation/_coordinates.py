"""The unknowns as the optimiser sees them: each on its scale, inside a box."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsapg._core.arrays import lifted
from jaxsapg._core.unknown import Unknown, limits_of, start_of

Named = dict[str, Array]


class _Scale(NamedTuple):
    encode: Callable[[Array], Array]
    # Of a point with leading axes, and the number of its own.
    decode: Callable[[Array, int], Array]


def _factored(matrix: Array) -> Array:
    """For D·UUᵀ·D, log D on the diagonal and U below it: a change of units only shifts that."""
    root = jnp.linalg.cholesky(matrix)
    return jnp.tril(root / jnp.diag(root)[:, None], -1) + jnp.diag(jnp.log(jnp.diag(root)))


def _multiplied(point: Array) -> Array:
    unit = jnp.tril(point, -1) + lifted(jnp.eye(point.shape[-1]), point.ndim)
    root = jnp.exp(jnp.diagonal(point, 0, -2, -1))[..., None] * unit
    return jnp.matmul(root, root.mT, precision="highest")


def _logarithm(value: Array) -> Array:
    return jnp.log(jnp.maximum(value, 0))


_SCALES = {
    "linear": _Scale(lambda value: value, lambda point, _: point),
    "log": _Scale(_logarithm, lambda point, _: jnp.exp(point)),
    "positive_definite": _Scale(_factored, lambda point, _: _multiplied(point)),
    "simplex": _Scale(
        _logarithm, lambda point, ndim: jax.nn.softmax(point, tuple(range(-ndim, 0)))
    ),
}


@dataclasses.dataclass(frozen=True)
class Scales:
    """The name, the scale and the number of axes of each unknown."""

    kinds: tuple[tuple[str, str, int], ...]

    def decode(self, point: Named) -> Named:
        """In the parameters' own units. Any leading axes are kept."""
        return {name: _SCALES[scale].decode(point[name], ndim) for name, scale, ndim in self.kinds}


class Coordinates(eqx.Module):
    unknowns: dict[str, Unknown]

    @property
    def scales(self) -> Scales:
        return Scales(tuple((n, u.scale, start_of(u).ndim) for n, u in self.unknowns.items()))

    def decode(self, point: Named) -> Named:
        return self.scales.decode(point)

    def decode_moves(self, point: Named, moves: Named) -> Named:
        """To first order, the change of each parameter for each row of small moves."""
        return jax.vmap(lambda move: jax.jvp(self.decode, (point,), (move,))[1])(moves)

    def start(self) -> Named:
        lower, upper = self.bounds()
        return {
            name: jnp.clip(_SCALES[u.scale].encode(start_of(u)), lower[name], upper[name])
            for name, u in self.unknowns.items()
        }

    def bounds(self) -> tuple[Named, Named]:
        """The box, which closes on the initial value of each fixed component."""

        def encoded(unknown: Unknown, side: int) -> Array:
            limit = limits_of(unknown)[side]
            if unknown.scale == "positive_definite":
                return jnp.tril(limit)  # the entries above the diagonal are not used
            return _SCALES[unknown.scale].encode(limit)

        lower, upper = ({n: encoded(u, side) for n, u in self.unknowns.items()} for side in (0, 1))
        return lower, upper

    def unit(self, point: Named, information: Named) -> Named:
        """What a relative tolerance is relative to: the value, or near zero its spread."""
        return {
            name: jnp.ones_like(at)
            if self.unknowns[name].scale != "linear"
            else jnp.maximum(jnp.abs(at), information[name] ** -0.5)
            for name, at in point.items()
        }

    def reach(self, point: Named, information: Named) -> Named:
        """What the length of a step is limited relative to: the largest `unit` of each array."""
        return jax.tree.map(jnp.max, self.unit(point, information))
