"""Two ways to give a non-smooth prior a Lipschitz gradient."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import as_float, reciprocal, total
from jaxsapg._core.checks import check_count, check_positive
from jaxsapg.models import Model
from jaxsapg.priors._penalties import Term
from jaxsapg.samplers._pieces import Exact, Piece, Proximal, Rounded

_NARROW_KNEE = 0.25
# A wall is this many times stiffer than the posterior at a typical pixel, divided by the knee.
_WALL = 4.0


class Smoothing(eqx.Module):
    """How a Langevin sampler rounds the corners of a prior: `Huber` or `MoreauYosida`."""

    @abc.abstractmethod
    def _pieces(self, terms: tuple[Term, ...], model: Model) -> tuple[Piece, ...]: ...

    def _frozen(self, model: Model) -> "Smoothing":
        return self


class Huber(Smoothing):
    """Replace each θ‖u‖ by θ²‖u‖²/2c below the knee ‖u‖ = c/θ, and by θ‖u‖ − c/2 above it.

    The smoothed prior is a function of θx alone. So c has no units, log Z keeps its closed form,
    and `estimate` finds the exact maximiser for this prior. As c → 0 it approaches the original
    prior, and the chain needs about 1/c as many steps.

    A constraint becomes a quadratic wall, which samples overstep by about √c/2 of their standard
    deviation.

    Attributes:
        knee: c.
        narrow: Whether ℓ1 penalties on x or on orthonormal coefficients get a knee of c/4, or less
            where the data already limit the step size. They need it to give an unbiased θ.
    """

    knee: Scalar
    narrow: bool = eqx.field(static=True)

    def __init__(self, knee: ArrayLike = 1.0, *, narrow: bool = False):
        self.knee, self.narrow = as_float(knee), narrow
        check_positive("knee", self.knee)

    def _pieces(self, terms: tuple[Term, ...], model: Model) -> tuple[Piece, ...]:
        walls = [t for t in terms if not t.smooth and t.penalty.stiffness() is None]
        others = [t for t in terms if not any(t is wall for wall in walls)]
        pieces = [Exact(t) if t.smooth else Rounded(t, self._bend(t, model)) for t in others]
        if not walls:
            return tuple(pieces)
        rest = total([model.likelihood._data_curvature(), *(p.curvature() for p in pieces)])
        variance = jnp.mean(reciprocal(rest.values))
        variance = jax.lax.stop_gradient(jnp.where(variance > 0, variance, 1))
        return (*pieces, *(Rounded(wall, _WALL / (self.knee * variance)) for wall in walls))

    def _bend(self, term: Term, model: Model) -> Array:
        stiffness, knee = term.penalty.stiffness(), self.knee
        assert stiffness is not None
        if self.narrow and term.operator._orthogonal:
            weakest = jnp.min(model.likelihood._data_curvature().values)
            free = jnp.where((weakest > 0) & (stiffness > 0), stiffness / weakest, jnp.inf)
            knee = jax.lax.stop_gradient(knee * jnp.minimum(_NARROW_KNEE, free))
        return stiffness / knee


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
        return jnp.minimum(self.multiple / model.likelihood._data_curvature().largest, self.cap)

    def _pieces(self, terms: tuple[Term, ...], model: Model) -> tuple[Piece, ...]:
        width = self._width(model)
        return tuple(Exact(t) if t.smooth else Proximal(t, width, self.iterations) for t in terms)

    def _frozen(self, model: Model) -> "MoreauYosida":
        return MoreauYosida(self._width(model), iterations=self.iterations)
