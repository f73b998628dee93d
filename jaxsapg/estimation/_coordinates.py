"""The unknowns as the optimiser sees them: on a log or linear scale, inside a box."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxsapg._core.unknown import Unknown, start_of

Named = dict[str, Array]


class Coordinates(eqx.Module):
    unknowns: dict[str, Unknown]

    def __check_init__(self) -> None:
        for name, unknown in self.unknowns.items():
            if unknown.initial is None:
                raise ValueError(f"{name} needs a starting value: pass Unknown(initial=...)")

    def encode(self, values: Named) -> Named:
        return {
            name: jnp.log(jnp.maximum(value, 0)) if self._is_log(name) else value
            for name, value in values.items()
        }

    def decode(self, point: Named) -> Named:
        return {name: jnp.exp(at) if self._is_log(name) else at for name, at in point.items()}

    def decode_error(self, point: Named, errors: Named) -> Named:
        """Standard deviations on the optimiser's scale, in the parameters' own units."""
        values = self.decode(point)
        return {n: e * values[n] if self._is_log(n) else e for n, e in errors.items()}

    def start(self) -> Named:
        lower, upper = self.bounds()
        initial = self.encode({name: start_of(u) for name, u in self.unknowns.items()})
        return {name: jnp.clip(at, lower[name], upper[name]) for name, at in initial.items()}

    def bounds(self) -> tuple[Named, Named]:
        """The box, which closes on the initial value of each fixed component."""

        def side(unknown: Unknown, bound: Array | None, default: float) -> Array:
            assert unknown.initial is not None
            limit = jnp.full_like(unknown.initial, default if bound is None else bound)
            return (
                limit if unknown.fixed is None else jnp.where(unknown.fixed, unknown.initial, limit)
            )

        lower = {name: side(u, u.lower, -jnp.inf) for name, u in self.unknowns.items()}
        upper = {name: side(u, u.upper, jnp.inf) for name, u in self.unknowns.items()}
        return self.encode(lower), self.encode(upper)

    def unit(self, point: Named, information: Named) -> Named:
        """What a relative tolerance is relative to: the value, or near zero its spread."""
        return {
            name: jnp.ones_like(at)
            if self._is_log(name)
            else jnp.maximum(jnp.abs(at), information[name] ** -0.5)
            for name, at in point.items()
        }

    def _is_log(self, name: str) -> bool:
        return self.unknowns[name].scale == "log"
