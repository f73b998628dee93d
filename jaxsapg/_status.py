"""How an iteration ended, as a value that can leave `jit` and `vmap`."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool


class Status(eqx.Enumeration):
    """How an iteration ended. Compare with `==`; `Status[status]` is the advice as text."""

    converged = "Converged."
    max_steps = (
        "The iteration ran out of steps before it converged. Raise `max_steps` or loosen the "
        "tolerance. If a parameter's trace never levels off, the data do not determine it: fix "
        "its value or give it bounds."
    )
    on_bound = (
        "A parameter rests on one of its bounds, so the maximiser probably lies outside them. "
        "Widen `Unknown(lower=..., upper=...)`."
    )
    diverged = (
        "The iteration produced NaN or infinity. Check that the data are finite and that a "
        "curvature bound of your own is large enough, or take smaller steps."
    )


class Outcome(eqx.Module):
    """A result that carries a `Status`."""

    status: Status

    @property
    def converged(self) -> Bool[Array, "..."]:
        """Whether the status is `Status.converged`."""
        return self.status == Status.converged

    @property
    def message(self) -> str:
        """What the status means and what to change; for a batch, each distinct message."""
        (codes,), structure = jax.tree.flatten(self.status)
        return " ".join(Status[structure.unflatten([code])] for code in np.unique(codes))
