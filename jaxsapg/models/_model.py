"""A likelihood and a prior."""

from typing import Any, Self

import equinox as eqx
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from jaxsapg._core.arrays import Shape, as_float, total
from jaxsapg._core.checks import check_finite
from jaxsapg._core.modules import replace
from jaxsapg._core.unknown import at_starts, fill, find_unknowns, require_known
from jaxsapg.likelihoods import Likelihood
from jaxsapg.priors import NonNegative, Prior, Term


class Model(eqx.Module):
    """The joint density p(x, y) = p(y | x)·p(x), as a pytree whose leaves may be `Unknown`.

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

    @property
    def shape(self) -> Shape:
        """The shape of the signal x."""
        return self.likelihood.shape

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The names of the parameters that `estimate` would find."""
        return tuple(find_unknowns(self))

    def given(self, **values: ArrayLike) -> Self:
        """A copy in which the named unknowns have these values: `model.given(theta=0.03)`."""
        if strangers := sorted(set(values) - set(self.unknowns)):
            raise ValueError(f"{strangers} not among this model's unknowns, {self.unknowns}")
        return fill(self, {name: as_float(value) for name, value in values.items()})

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
        implied = NonNegative().terms(self.shape) if self.likelihood.is_non_negative else ()
        return (*self.prior.terms(self.shape), *implied)

    def pack(self, x: Any) -> Array:
        """The signal as the one array of `shape` that samplers and solvers move."""
        return as_float(x)

    def unpack(self, x: Array) -> PyTree[Array]:
        """The inverse of `pack`. Both change nothing, except in a `LatentModel`."""
        return x

    def start(self, position: PyTree[ArrayLike] | None = None) -> Array:
        """A first iterate, packed: this position once checked, or a rough fit to the data."""
        if position is None:
            return at_starts(self.likelihood).initial_position()
        x = self._checked("position", position)
        check_finite("position", x)
        return x

    def with_starts(self, x: Array) -> Self:
        """A copy in which each `Unknown` has a start that suits the data and the signal x."""
        likelihood, prior = self.likelihood.with_starts(), self.prior.with_starts(x)
        return replace(self, likelihood=likelihood, prior=prior)

    def _checked(self, name: str, signal: Any) -> Array:
        x = self.pack(signal)
        if x.shape != self.shape:
            raise ValueError(f"{name} has shape {x.shape} but the signal has {self.shape}")
        return x
