"""A likelihood and a prior."""

from __future__ import annotations

from typing import Any, Literal, Self, get_args

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from jaxsapg._core.arrays import Shape, as_float, as_number, joined, parts_of, sides, total
from jaxsapg._core.checks import check_choice, check_finite
from jaxsapg._core.compiling import brief_jit
from jaxsapg._core.modules import replace
from jaxsapg._core.printing import Printed
from jaxsapg._core.unknown import at_starts, fill, find_unknowns, require_known, with_values
from jaxsapg.likelihoods import Likelihood, Observation
from jaxsapg.models._conditioning import probed, survey, tabulated
from jaxsapg.models._fitting import check_prior_fits
from jaxsapg.models._formula import energy_lines
from jaxsapg.models._preconditioner import Preconditioner, Purpose, for_operators, suits_dense
from jaxsapg.priors import NonNegative, Prior, Term


class Model(Printed):
    """A likelihood and a prior, with any parameters that are to be estimated.

    The joint density p(x, y) = p(y | x)·p(x), as a pytree whose leaves may be `Unknown`.

    Attributes:
        likelihood: Holds the data, the operator and the noise model.
        prior: The density of the signal x.
    """

    likelihood: Likelihood
    prior: Prior

    def __check_init__(self) -> None:
        if not isinstance(self.likelihood, Likelihood) or not isinstance(self.prior, Prior):
            raise TypeError(
                "a Model takes a likelihood and then a prior, such as "
                "Model(likelihoods.Gaussian(y), priors.TotalVariation()), not "
                f"{type(self.likelihood).__name__} and {type(self.prior).__name__}"
            )
        check_prior_fits(self.prior, self.shape[self.likelihood.is_complex :])

    @property
    def shape(self) -> Shape:
        """The shape of the signal x; of a complex one, with a first axis for its two parts."""
        return self.likelihood.shape

    @property
    def packed_prior(self) -> Prior:
        """The prior as one on arrays of `shape`."""
        return self.prior.on_parts() if self.likelihood.is_complex else self.prior

    @property
    def has_structure(self) -> bool:
        """False if an operator of the likelihood has only a bound on AᵀA, and no unknowns."""
        return not survey(self.likelihood).is_loose

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The names of the parameters that `estimate` would find."""
        return tuple(find_unknowns(self))

    def given(self, **values: ArrayLike) -> Self:
        """A copy in which the named parameters have these values: `model.given(theta=0.03)`.

        They may be unknown, or have a value already, as in the `model` of a `Fit`.
        """
        numbers = {name: as_float(value) for name, value in values.items()}
        known = {name: value for name, value in numbers.items() if name not in self.unknowns}
        return fill(with_values(self, known), numbers)

    def energy(self, x: PyTree[ArrayLike]) -> Scalar:
        """f(x) + θ·g(x): the MAP objective, −log p(x | y) up to a constant."""
        require_known(self)
        signal = self._checked("x", x)
        return total([self.likelihood.energy(signal), *(t.value(signal) for t in self.terms())])

    def log_density(self, x: PyTree[ArrayLike]) -> Scalar:
        """−`energy`, as a plain function of x for BlackJAX and the like. It is not smoothed."""
        return -self.energy(x)

    def terms(self) -> tuple[Term, ...]:
        """The prior's terms, and any constraint that the likelihood implies."""
        terms = self.packed_prior.terms(self.shape)
        if not self.likelihood.is_non_negative:
            return terms
        return (*terms, *replace(self, prior=NonNegative()).packed_prior.terms(self.shape))

    def pack(self, x: Any) -> Array:
        """The signal as the one array of `shape` that samplers and solvers move."""
        if not self.likelihood.is_complex:
            return as_float(x)
        signal = as_number(x)
        is_packed = signal.shape == self.shape and not jnp.iscomplexobj(signal)
        return signal if is_packed else parts_of(signal)

    def unpack(self, x: Array) -> PyTree[Array]:
        """The inverse of `pack`. They change only complex signals, and those of a `LatentModel`."""
        return joined(x) if self.likelihood.is_complex else x

    def start(self, position: PyTree[ArrayLike] | None = None) -> Array:
        """A first iterate, packed: this position once checked, or a rough fit to the data."""
        if position is None:
            return at_starts(self.likelihood).initial_position()
        x = self._checked("position", position)
        check_finite("position", x)
        return x

    def with_starts(self, x: Array) -> Self:
        """A copy in which each `Unknown` has a start that suits the data and the signal x."""
        is_complex = self.likelihood.is_complex
        prior = (
            _started_for_complex(self.prior, joined(x)) if is_complex else self.prior.with_starts(x)
        )
        return replace(self, likelihood=self.likelihood.with_starts(), prior=prior)

    def preconditioner(
        self, purpose: Purpose = "sampling", *, dense: bool = True
    ) -> Preconditioner | None:
        """What `estimate` and `sample`, or `solve_map`, precondition this model with by default.

        `"dense"` is the whole curvature as a matrix. `"tabulated"` and `"probed"` wrap the
        operators in `Tabulated` or `Probed`. None means that their own structure serves. Only
        shapes and the kinds of the parts count, so the answer is the same under `jit` and `vmap`.
        With `dense=False` it is that for a sampler or solver that has no dense form.
        """
        check_choice("purpose", purpose, get_args(Purpose))
        return "dense" if dense and suits_dense(self, purpose) else for_operators(self, purpose)

    def conditioned(
        self,
        position: PyTree[ArrayLike] | None = None,
        purpose: Purpose = "sampling",
        method: Literal["tabulated", "probed"] | None = None,
    ) -> Self:
        """The same density, whose operators carry a preconditioner that was measured.

        `estimate`, `sample` and `solve_map` call this for a problem that they do not treat as
        dense, and use what it returns as it is.

        Args:
            position: Where the run starts. Default: a rough fit to the data.
            purpose: `"sampling"`, `"solving"`, or `"tiny"` to do no more than tabulate an operator
                of up to 512 entries.
            method: Whether operators are `Tabulated` or `Probed`. Default: the first, if they are
                small enough and are to be sampled.
        """
        check_choice("purpose", purpose, get_args(Purpose))
        if (chosen := method or for_operators(self, purpose)) is None or self.has_structure:
            return self
        check_choice("method", chosen, ("tabulated", "probed"))
        if chosen == "tabulated":
            if not isinstance(self.likelihood, Observation):
                raise ValueError("only one `Observation` can be tabulated; ask for 'probed'")
            likelihood = tabulated(self.likelihood, is_weighted=purpose != "tiny")
            return replace(self, likelihood=likelihood)
        prior = at_starts(self.packed_prior)
        if find_unknowns(prior):
            prior = _prior_at_its_start(self, None if position is None else self.start(position))
        is_weighted = jnp.asarray(purpose == "sampling")
        return replace(self, likelihood=probed(self.likelihood, prior, is_weighted))

    def __repr__(self) -> str:
        try:
            lines = [self._heading(), *self._energy_lines()]
        except AttributeError:  # its leaves are no arrays, as in the `in_axes` of a `vmap`
            return super().__repr__()
        return "\n".join([*lines, f"Unknown: {', '.join(self.unknowns) or 'nothing'}"])

    def _heading(self) -> str:
        kind = "complex x" if self.likelihood.is_complex else "x"
        shape = self.shape[self.likelihood.is_complex :]
        return f"{type(self).__name__} of {kind} with shape {sides(shape)}, where −log p(x | y) is"

    def _energy_lines(self) -> list[str]:
        return energy_lines(self.likelihood, self.prior)

    def _checked(self, name: str, signal: Any) -> Array:
        x = self.pack(signal)
        if x.shape != self.shape:
            given, own = (shape[self.likelihood.is_complex :] for shape in (x.shape, self.shape))
            raise ValueError(f"{name} has shape {given} but the signal has {own}")
        return x


@brief_jit
def _prior_at_its_start(model: Model, position: Array | None) -> Prior:
    return at_starts(model.with_starts(model.start(position)).packed_prior)


def _started_for_complex(prior: Prior, x: Array) -> Prior:
    """From the moduli. Each weight is then informed by twice as many real values."""
    before, started = find_unknowns(prior), prior.with_starts(jnp.abs(x))
    doubled = {
        name: replace(unknown, information=2 * unknown.information)
        for name, unknown in find_unknowns(started).items()
        if unknown.information is not None and before[name].information is None
    }
    return fill(started, doubled)
