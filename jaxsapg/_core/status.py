"""How an iteration ended, as a value that can leave `jit` and `vmap`."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxsapg._core.arrays import is_traced
from jaxsapg._core.printing import Printed, call_text


def _advice(text: str) -> Any:
    """Equinox turns each text into a member, which type checkers cannot see."""
    return text


class Status(eqx.Enumeration):
    """How an iteration ended. Compare with `==`; `Status[status]` is the advice as text."""

    converged = _advice("Converged.")
    max_steps = _advice(
        "The iteration ran out of steps before it converged. Raise `max_steps` or loosen the "
        "tolerance. If a parameter's trace never levels off, the data do not determine it: fix "
        "its value or give it bounds."
    )
    on_bound = _advice(
        "A parameter rests on one of its bounds, so the maximiser probably lies outside them. "
        "Widen `Unknown(lower=..., upper=...)`."
    )
    few_samples = _advice(
        "The chain is too short for its error bars to be trusted: a typical entry of x has fewer "
        "than 30 effective samples, or an R̂ above 1.05. Try ten times the `steps`, or a sampler "
        "that mixes faster."
    )
    diverged = _advice(
        "The iteration produced NaN or infinity. Check that the data are finite and that a "
        "curvature bound of your own is large enough, or take smaller steps."
    )
    unmixed = _advice(
        "The chain has not forgotten where it started, so the result may be far off however steady "
        "it looks. This happens in low noise with an operator that has no known structure. Use "
        "the default sampler and allow more steps, wrap a small operator in `operators.Tabulated`, "
        "or with a Gaussian prior use `samplers.perturbation_optimisation()`."
    )
    biased = _advice(
        "The estimate settled, but the sampler's steps are so long that it may be several per "
        "cent off. Use `samplers.preconditioned(factor=0.5)` or `samplers.proximal_mala()`."
    )
    at_rounding = _advice(
        "The posterior became as narrow as the rounding of x, so the estimate only measures that. "
        "The data show no noise or no detail, and then there is no maximiser: give sigma or theta. "
        "If they do show some, subtract their offset or turn on `jax_enable_x64`."
    )
    improper = _advice(
        "The denoiser's strength collapsed: the chain grew rougher than any picture that it knows, "
        "and there it stands for no proper prior. Raise its `sigma`, or choose both settings by "
        "prediction, with `restore(..., prior=denoiser)`."
    )


NAMES = (
    "converged", "max_steps", "on_bound", "few_samples", "diverged", "unmixed", "biased",
    "at_rounding", "improper",
)  # fmt: skip


def code_of(status: Status) -> Any:
    """The array of whole numbers within it. They may change from release to release."""
    return jax.tree.leaves(status)[0]


def status_of(code: Any) -> Status:
    return jax.tree.unflatten(jax.tree.structure(Status.converged), [code])


def names_of(status: Status) -> np.ndarray:
    """Such as `"converged"`, in the shape of a batch."""
    index = sum(i * np.asarray(status == getattr(Status, name)) for i, name in enumerate(NAMES))
    return np.array(NAMES)[index]


def text_with_status(record: Any) -> str:
    """The `repr` of a record, which ends with the name of its `status` if that is known."""
    endings = [_verdict(record.status)] if _is_known(record.status) else []
    return call_text(record, *endings, without=("status",))


def _is_known(status: Status) -> bool:
    """False under a transformation, and where `jax.tree.map` has put other things for arrays."""
    codes = jax.tree.leaves(status)
    return bool(codes) and eqx.is_array(codes[0]) and not is_traced(codes)


def _verdict(status: Status) -> str:
    counts = _counts(status)
    many = sum(counts.values()) > 1
    return ", ".join(f"{count} {name}" if many else name for name, count in counts.items())


def _counts(status: Status) -> dict[str, int]:
    counts = {name: int(np.sum(status == getattr(Status, name))) for name in NAMES}
    return {name: count for name, count in counts.items() if count}


class Outcome(Printed):
    """A result that carries a `Status`."""

    status: Status

    @property
    def converged(self) -> Bool[Array, "..."]:
        """Whether the status is `Status.converged`."""
        return self.status == Status.converged

    @property
    def message(self) -> str:
        """What the status means and what to change; for a batch, each distinct message."""
        advice: Any = Status
        return " ".join(advice[getattr(Status, name)] for name in _counts(self.status))

    @property
    def _verdict(self) -> str:
        return _verdict(self.status)

    def __repr__(self) -> str:
        return text_with_status(self)

    @property
    def _is_known(self) -> bool:
        return _is_known(self.status)
