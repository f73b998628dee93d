"""The ratio of two models' evidences, by path sampling."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, Scalar

from jaxsapg._core.arrays import Shape
from jaxsapg._core.compiling import filter_jit
from jaxsapg._core.modules import replace
from jaxsapg._core.status import Outcome, Status
from jaxsapg.likelihoods import Likelihood
from jaxsapg.models import Model
from jaxsapg.operators import Basis, Gram
from jaxsapg.samplers import Sampler, State, forgetting_time

_REACH = 10.0
_UNMIXED_SHARE = 0.005


class _Blend(Likelihood):
    """The geometric mean p₀(y | x)^(1 − t)·p₁(y | x)^t."""

    first: Likelihood
    second: Likelihood
    t: Scalar

    @property
    def shape(self) -> Shape:
        return self.first.shape

    @property
    def is_non_negative(self) -> bool:
        return self.first.is_non_negative and self.second.is_non_negative

    @property
    def is_complex(self) -> bool:
        return self.first.is_complex

    def energy(self, x: Array) -> Scalar:
        return self._mix(self.first.smoothed_energy(x), self.second.smoothed_energy(x))

    def grad(self, x: Array) -> Array:
        return self._mix(self.first.grad(x), self.second.grad(x))

    def curvature(self) -> Gram:
        return self.first.curvature().scaled(1 - self.t) + self.second.curvature().scaled(self.t)

    def log_normaliser(self) -> Scalar:
        return self._mix(self.first.log_normaliser(), self.second.log_normaliser())

    def _mix(self, first: Array, second: Array) -> Array:
        return (1 - self.t) * first + self.t * second

    def in_basis(self, basis: Basis) -> "_Blend":
        return replace(self, first=self.first.in_basis(basis), second=self.second.in_basis(basis))


def _between(first: Model, second: Model, t: Scalar) -> Model:
    """Positive parameters of the prior move geometrically, and others linearly."""

    def leaf(a: Array, b: Array) -> Array:
        if not jnp.issubdtype(a.dtype, jnp.floating):
            return a
        positive = (a > 0) & (b > 0) & (a != b)
        ratio = jnp.where(positive, b / jnp.where(positive, a, 1), 1)
        return jnp.where(positive, a * ratio**t, a + t * jnp.where(a == b, 0, b - a))

    return Model(
        _Blend(first.likelihood, second.likelihood, t),
        jax.tree.map(leaf, first.prior, second.prior),
    )


@filter_jit
def _slopes(
    key: PRNGKeyArray, first: Model, second: Model, sampler: Sampler, times: Array, steps: int
) -> Array:
    """Samples of ∂ log p(x, y)/∂t at each time in turn, from one chain that follows them."""

    def log_joint(t: Scalar, state: State) -> Scalar:
        model = _between(first, second, t)
        log_z = model.packed_prior.log_normaliser(model.shape)
        assert log_z is not None
        return -sampler.energy(model, state) - model.likelihood.log_normaliser() - log_z

    def visit(state: State, stop: tuple[Scalar, PRNGKeyArray]) -> tuple[State, Array]:
        t, key = stop

        def step(now: State, key: PRNGKeyArray) -> tuple[State, Scalar]:
            return sampler.step(key, _between(first, second, t), now), jax.grad(log_joint)(t, now)

        return jax.lax.scan(step, state, jax.random.split(key, steps))

    start = sampler.init(_between(first, second, times[0]), first.start())
    return jax.lax.scan(visit, start, (times, jax.random.split(key, len(times))))[1]


@filter_jit
def check_mixing(key: PRNGKeyArray, model: Model, sampler: Sampler, steps: int) -> Outcome:
    """A chain that is frozen both ways along the path shows no lag."""
    time = forgetting_time(
        key, model, sampler, sampler.init(model), steps=steps, share=_UNMIXED_SHARE
    )
    return Outcome(Status.where(time <= steps, Status.converged, Status.unmixed))


def log_evidence_ratio(
    key: PRNGKeyArray, first: Model, second: Model, sampler: Sampler, nodes: int, steps: int
) -> tuple[float, float]:
    """log p(y | second) − log p(y | first) = ∫₀¹ E[∂ log p(x, y)/∂t] dt, and its error.

    The chain goes there and back, so that its lag cancels; half the difference between the two
    passes joins the Monte Carlo error and an estimate of the quadrature's.
    """
    # The integrand is steep near either end, where one blur passes what the other removes. In
    # logit(t) it is smooth and dies away, so the trapezoid rule converges geometrically.
    logits, spacing = np.linspace(-_REACH, _REACH, nodes, retstep=True)
    times = 1 / (1 + np.exp(-logits))
    weights = spacing * times * (1 - times)
    weights[[0, -1]] /= 1 - np.exp(-spacing)  # the nodes further out, at the same integrand
    settling = 3
    route = np.concatenate([np.repeat(times[0], settling), times, times[::-1]])
    samples = np.asarray(
        _slopes(key, first, second, sampler, jnp.asarray(route, float), steps), float
    )
    kept = samples[settling:, steps // 3 :]
    passes = np.stack([kept[:nodes], kept[: nodes - 1 : -1]])

    there, back = passes.mean(2) @ weights
    halves = np.concatenate([part.mean(2) for part in np.array_split(passes, 2, axis=2)])
    monte_carlo = np.sum(weights**2 * halves.var(0, ddof=1)) / 4
    # Even against odd nodes gives the error at twice the spacing; poles at ±πi set its decay.
    terms = weights * passes.mean((0, 2))
    quadrature = (terms[::2].sum() - terms[1::2].sum()) * np.exp(-(np.pi**2) / spacing)
    error = np.sqrt(monte_carlo + ((there - back) / 2) ** 2 + quadrature**2)
    return float(there + back) / 2, float(error)
