"""A likelihood and a prior."""

from typing import Self

import equinox as eqx
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._arrays import Shape, as_float, check_finite
from jaxsapg._unknown import fill, find_unknowns, replace, require_known
from jaxsapg.likelihoods import Likelihood
from jaxsapg.priors import Prior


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

    def energy(self, x: ArrayLike) -> Scalar:
        """f(x) + θ·g(x): the MAP objective, −log p(x | y) up to a constant."""
        require_known(self)
        return self.likelihood.energy(as_float(x)) + self.prior.energy(x)

    def _start(self, position: ArrayLike | None) -> Array:
        """The first iterate: the caller's, or one made from the data."""
        x = self._checked(position)
        return self.likelihood._initial_position() if x is None else x

    def _checked(self, position: ArrayLike | None) -> Array | None:
        if position is None:
            return None
        x = as_float(position)
        if x.shape != self.shape:
            raise ValueError(f"position has shape {x.shape} but the signal has {self.shape}")
        check_finite("position", x)
        return x

    def _with_starts(self, x: Array) -> Self:
        likelihood, prior = self.likelihood._with_starts(), self.prior._with_starts(x)
        return replace(self, likelihood=likelihood, prior=prior)
