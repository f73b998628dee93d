"""Two ways to give a non-smooth prior a Lipschitz gradient."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._arrays import Shape, as_float, check_count, check_positive, scaled, total
from jaxsapg._model import Model
from jaxsapg.operators import Gram
from jaxsapg.priors._penalties import Term
from jaxsapg.priors._prox import dual_ascent


class Piece(eqx.Module):
    """A smooth stand-in for one or more terms of a prior."""

    @abc.abstractmethod
    def energy(self, x: Array) -> Scalar:
        """The energy whose derivative in the parameters enters the score."""

    @abc.abstractmethod
    def grad(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def curvature(self) -> Gram: ...


class _Exact(Piece):
    term: Term

    def energy(self, x: Array) -> Scalar:
        return self.term.value(x)

    def grad(self, x: Array) -> Array:
        return self.term.grad(x)

    def curvature(self) -> Gram:
        return self.term.curvature()


class _Rounded(Piece):
    """The Moreau envelope of φ, taken after the linear map, where it has a closed form."""

    term: Term
    bend: Array

    def energy(self, x: Array) -> Scalar:
        return self.term.penalty.envelope(self.term.operator(x), self.bend)

    def grad(self, x: Array) -> Array:
        operator = self.term.operator
        return operator.adjoint(self.term.penalty.dual_prox(scaled(self.bend, operator(x)), self.bend))

    def curvature(self) -> Gram:
        return self.term.operator._pull_back(Gram(self.bend, exact=False))


class _Proximal(Piece):
    """The Moreau envelope taken in x. The score uses the energy without it, as published."""

    term: Term
    width: Scalar
    iterations: int = eqx.field(static=True)

    def energy(self, x: Array) -> Scalar:
        return self.term.value(x)

    def grad(self, x: Array) -> Array:
        return (x - dual_ascent((self.term,), x, self.width, self.iterations)) / self.width

    def curvature(self) -> Gram:
        return Gram(1 / self.width, exact=False)


class Smoothing(eqx.Module):
    """How a Langevin sampler rounds the corners of a prior: `Huber` or `MoreauYosida`."""

    def _pieces(self, model: Model) -> tuple[Piece, ...]:
        return tuple(
            _Exact(term) if term.penalty.smooth else self._smooth(term, model)
            for term in model.prior._terms(model.shape)
        )

    @abc.abstractmethod
    def _smooth(self, term: Term, model: Model) -> Piece: ...

    def _frozen(self, model: Model) -> "Smoothing":
        return self


class Huber(Smoothing):
    """Replace each θ‖u‖ by θ²‖u‖²/2c below the knee ‖u‖ = c/θ, and by θ‖u‖ − c/2 above it.

    The smoothed prior is a function of θx alone. So c has no units, log Z keeps its closed form,
    and `estimate` finds the exact maximiser for this prior. As c → 0 it approaches the original
    prior, and the chain needs about 1/c as many steps.

    Attributes:
        knee: c.
    """

    knee: Scalar

    def __init__(self, knee: ArrayLike = 1.0):
        self.knee = as_float(knee)
        check_positive("knee", self.knee)

    def _smooth(self, term: Term, model: Model) -> Piece:
        return _Rounded(term, term.penalty.stiffness() / self.knee)


class MoreauYosida(Smoothing):
    """Replace each θg by its envelope minᵤ θg(u) + ‖u − x‖²/2λ (Durmus, Moulines, Pereyra, 2018).

    Args:
        width: λ, in the squared units of x. Default: `min(multiple / L, cap)`, where L bounds the
            likelihood's curvature (1/σ² for a blur).
        multiple: See `width`.
        cap: See `width`.
        iterations: Dual iterations for each proximal map that has no closed form.
    """

    width: Scalar | None
    multiple: Scalar
    cap: Scalar
    iterations: int = eqx.field(static=True)

    def __init__(
        self,
        width: ArrayLike | None = None,
        *,
        multiple: float = 1.0,
        cap: float = math.inf,
        iterations: int = 2,
    ):
        self.width = None if width is None else as_float(width)
        self.multiple, self.cap, self.iterations = as_float(multiple), as_float(cap), iterations
        check_positive("width", 1 if width is None else self.width)
        check_positive("multiple", self.multiple)
        check_count("iterations", iterations)

    def _width(self, model: Model) -> Scalar:
        if self.width is not None:
            return self.width
        return jnp.minimum(self.multiple / model.likelihood.curvature().largest, self.cap)

    def _smooth(self, term: Term, model: Model) -> Piece:
        return _Proximal(term, self._width(model), self.iterations)

    def _frozen(self, model: Model) -> "MoreauYosida":
        return MoreauYosida(self._width(model), iterations=self.iterations)
