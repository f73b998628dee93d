"""Two ways to give a non-smooth prior a Lipschitz gradient."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import add_scaled, as_float, held, lifted, reciprocal, scaled, total
from jaxsapg._core.checks import check_count, check_positive
from jaxsapg._core.printing import Printed
from jaxsapg.models import Model
from jaxsapg.operators import Basis, Gram, Identity
from jaxsapg.priors import Penalty, SmoothPenalty, Term

_NARROW_KNEE = 0.25
# A wall is this many times stiffer than the posterior at a typical pixel, divided by the knee.
_WALL = 4.0
# Under the narrow knee, a curved penalty's own curvature is then a tenth of the bend: 2 % is left.
_CURVED = 2.5


class _Rounded(SmoothPenalty):
    """The Moreau envelope of φ, taken after the linear map, where it has a closed form."""

    penalty: Penalty
    bend: Array

    def value(self, u: Any) -> Scalar:
        return self.penalty.envelope(u, self.bend)

    def grad(self, u: Any) -> Any:
        return self.penalty.envelope_grad(u, self.bend)

    def curvature(self) -> Gram:
        return Gram(self.bend, exact=False)


class _Extrapolated(SmoothPenalty):
    """Twice an envelope, less one that is twice as wide.

    An envelope leaves a straight slope alone, but flattens a curvature k by the share k/bend. Here
    that cancels, and 2(k/bend)² is left.
    """

    narrow: _Rounded
    wide: _Rounded

    def value(self, u: Any) -> Scalar:
        return 2 * self.narrow.value(u) - self.wide.value(u)

    def grad(self, u: Any) -> Any:
        return add_scaled(scaled(2, self.narrow.grad(u)), -1, self.wide.grad(u))

    def curvature(self) -> Gram:
        return Gram(2 * self.narrow.bend - self.wide.bend, exact=False)


def _wall(term: Term, rest: Gram, prior: Gram | None, knee: Scalar) -> Term:
    """A quadratic wall, stiffer than the `rest` of the posterior, beside any one `prior` term."""
    is_entrywise = isinstance(term.operator, Identity) and term.penalty.inset(knee) is not None

    def summary(curvature: Gram, overall: Callable[[Gram], Array]) -> Array:
        is_apart = is_entrywise and curvature.is_diagonal_in(Basis())
        return (
            lifted(curvature.values, len(term.operator.shape)) if is_apart else overall(curvature)
        )

    typical = jnp.mean(reciprocal(rest.values))
    stiffness = summary(rest, lambda _: reciprocal(typical))
    bend = held(jnp.where(stiffness > 0, stiffness, 1 / jnp.where(typical > 0, typical, 1)))
    bend = bend * _WALL / knee
    if prior is not None and term.penalty.is_constraint:
        # If it stiffens as the prior does, their sum stays a function of θx and the score exact.
        own = summary(prior, lambda curvature: curvature.largest)
        bend = bend * (1 + (own - held(own)) * reciprocal(held(own)))
    # Set in by the width of its own tail, it holds as much mass as a hard wall.
    penalty = term.penalty.inset(jnp.sqrt(math.pi / 2 * reciprocal(bend))) or term.penalty
    return Term(_Rounded(penalty, bend), term.operator)


class Smoothing(Printed):
    """How a Langevin sampler rounds the corners of a prior: `Huber` or `MoreauYosida`."""

    @abc.abstractmethod
    def smoothed(self, terms: tuple[Term, ...], model: Model) -> tuple[Term, ...]: ...

    def frozen(self, model: Model) -> "Smoothing":
        return self

    def typical(self) -> "Smoothing":
        # One whose curvature is the precision of the prior itself, and not a bound.
        return self

    def refined(self) -> "Smoothing":
        # A quarter as wide, unless the score is exact for the smoothed prior.
        return self


class Huber(Smoothing):
    """Huber smoothing of a prior's corners, so that a Langevin sampler has a gradient.

    Replace each θ‖u‖ by θ²‖u‖²/2c below the knee ‖u‖ = c/θ, and by θ‖u‖ − c/2 above it. The
    smoothed prior is a function of θx alone. So c has no units, log Z keeps its closed form, and
    `estimate` finds the exact maximiser for this prior. As c → 0 it approaches the original prior,
    and the chain needs about 1/c as many steps.

    A constraint becomes a quadratic wall about √c/2 standard deviations thick, which some samples
    overstep.

    Attributes:
        knee: c.
        narrow: Whether to take the care that an unbiased θ needs. ℓ1 penalties on x or on
            orthonormal coefficients then get a knee of c/4, or less where the data already limit
            the step size. A penalty that `is_curved` is extrapolated from two envelopes, and each
            is `refined`.
    """

    knee: Scalar
    narrow: bool = eqx.field(static=True)

    def __init__(self, knee: ArrayLike = 1.0, *, narrow: bool = False):
        self.knee, self.narrow = as_float(knee), narrow
        check_positive("knee", self.knee)

    def smoothed(self, terms: tuple[Term, ...], model: Model) -> tuple[Term, ...]:
        walls = [t for t in terms if not t.is_smooth and t.penalty.stiffness() is None]
        others = [t for t in terms if not any(t is wall for wall in walls)]
        pieces = [t if t.is_smooth else self._rounded(t, model) for t in others]
        if not walls:
            return tuple(pieces)
        rest = total([model.likelihood.data_curvature(), *(p.curvature() for p in pieces)])
        prior = pieces[0].curvature() if len(pieces) == 1 else None
        return (*pieces, *(_wall(wall, rest, prior, self.knee) for wall in walls))

    def typical(self) -> Smoothing:
        # A Gaussian's precision is both its inverse variance and its Fisher information. Those of
        # a Laplace law are θ²/2 and θ², and this is their geometric mean.
        return Huber(math.sqrt(2))

    def _rounded(self, term: Term, model: Model) -> Term:
        bend = self._bend(term, model)
        penalty = term.penalty.refined() if self.narrow else term.penalty
        if not (self.narrow and penalty.is_curved):
            return Term(_Rounded(penalty, bend), term.operator)
        both = (_Rounded(penalty, share * _CURVED * bend) for share in (1, 0.5))
        return Term(_Extrapolated(*both), term.operator)

    def _bend(self, term: Term, model: Model) -> Array:
        stiffness, knee = term.penalty.stiffness(), self.knee
        assert stiffness is not None
        if self.narrow and term.operator.is_orthogonal:
            weakest = jnp.min(model.likelihood.data_curvature().values)
            free = jnp.where((weakest > 0) & (stiffness > 0), stiffness / weakest, jnp.inf)
            knee = jax.lax.stop_gradient(knee * jnp.minimum(_NARROW_KNEE, free))
        return stiffness / knee


class MoreauYosida(Smoothing):
    """Moreau–Yosida smoothing of a prior, as in MYULA.

    Replace each θg by its envelope minᵤ θg(u) + ‖u − x‖²/2λ (Durmus, Moulines, Pereyra, 2018).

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
        return jnp.minimum(self.multiple / model.likelihood.data_curvature().largest, self.cap)

    def smoothed(self, terms: tuple[Term, ...], model: Model) -> tuple[Term, ...]:
        width = self._width(model)
        return tuple(t if t.is_smooth else t.enveloped(width, self.iterations) for t in terms)

    def refined(self) -> "MoreauYosida":
        return scaled(1 / 4, self)

    def frozen(self, model: Model) -> "MoreauYosida":
        return MoreauYosida(self._width(model), iterations=self.iterations)
