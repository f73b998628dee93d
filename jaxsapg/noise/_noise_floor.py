"""The noise that all patches share, by maximum likelihood with their scenes summed out.

Pattern k of patch p is Gaussian, with the variance vₚ·(Nₖ + tₚ·Bₖ). N is the noise and v its level.
The scene's strength t and its kind B differ from patch to patch, with odds that are fitted too. So
noise is what stays the same where the scene comes and goes. The fit is EM, with Fisher scoring.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsapg.noise._patterns import Patterns

# Of a full fit.
STEPS = 20
# Between the strengths that are summed over, in their logarithm. One patch cannot tell closer ones.
_STRIDE = 0.7
# The prior's precision of a term of the log spectrum, for each value and squared lag. It grows with
# the data, since what limits the fit is not chance but the error of a scene's laws. With an anchor
# the scene cannot pass for noise, and the prior need only keep the fit smooth.
_TERM_COST, _ANCHORED_TERM_COST = 3e-4, 2e-5
# The same for the log power at frequency 0. It outweighs a scene's laws, but not flat patches.
_ANCHOR_COST = 3e-3
# The standard deviation of the weights of a scene's trends. A scene that is soft by a Gaussian of
# one pixel has this weight on the squared frequency.
_TREND_SPREAD = 4 * np.pi**2
# The least standard deviation of a texture's log strength from patch to patch. It is what tells an
# even texture from noise; grass and gravel have about this much.
_UNEVENNESS = 0.55
# That of a pattern's log variance about the power laws.
_DEPARTURE = 0.3
# A patch's own log level is Student's t below the expected one, so a few quiet ones do not count.
_SCATTER, _FREEDOM = 0.1, 3.0


class Floor(NamedTuple):
    """The result of `fit_floor`.

    Attributes:
        spectrum: The noise's power, at the frequencies of `Patterns.terms`.
        evidence: The logarithm of the marginal likelihood, for each independent value.
        levels: The logarithm of each patch's v.
        weights: Those of the features, whose sum is the expected log v.
        shares: The noise's share of the variance in each pattern of each patch.
    """

    spectrum: Float[np.ndarray, "*frequencies"]
    evidence: float
    levels: Float[np.ndarray, " patches"]
    weights: Float[np.ndarray, " features"]
    shares: Float[np.ndarray, "patches patterns"]


def fit_floor(
    energy: Float[np.ndarray, "patches patterns"],
    patterns: Patterns,
    *,
    worth: float,
    least: float,
    steps: int,
    is_white: bool = False,
    anchor: float | None = None,
    features: Float[np.ndarray, "patches features"] | None = None,
) -> Floor:
    """`least` is white noise that is known to be there, and `worth` as in `Patches`.

    The weights of the `features` have a standard normal prior. The power at frequency 0, which
    patches hardly show, is drawn towards the `anchor`.
    """
    count, size = energy.shape
    terms = patterns.terms[:1] if is_white else patterns.terms
    trends = np.c_[patterns.trends, np.eye(size)]
    term_cost = _TERM_COST if anchor is None else _ANCHORED_TERM_COST
    precisions = np.r_[
        term_cost * worth * energy.size * patterns.lags[: len(terms)] ** 2 + 1e-4,
        [_TREND_SPREAD**-2] * patterns.trends.shape[1],
        [_DEPARTURE**-2] * size,
    ]
    logs = np.r_[
        _start(energy, patterns, terms, precisions, least),
        _first_trends(energy, patterns),
        np.zeros(size),
    ]
    low, high = np.log(np.quantile(energy.mean(1), [0.05, 1]) + least)
    strengths = np.arange(low - 5, high + 1, _STRIDE)
    spreading = np.exp(-(((strengths[:, None] - strengths) / _UNEVENNESS) ** 2) / 2)
    spreading /= spreading.sum(0)
    odds = np.ones((len(strengths), len(patterns.scenes))) / (len(strengths) * len(patterns.scenes))
    features = np.zeros((count, 0)) if features is None else features
    levels, weights = np.zeros(count), np.zeros(features.shape[1])

    for step in range(steps):
        spectrum = np.exp(np.tensordot(logs[: len(terms)], terms, 1))
        slopes = patterns.variances(terms * spectrum[None])
        noise = slopes[0] + least
        shapes = patterns.scenes * np.exp(trends @ logs[len(terms) :])[None]
        signal = (np.exp(strengths)[:, None, None] * shapes[None]).reshape(-1, size)
        inverse = (1 / (noise[None] + signal)).astype(np.float32)
        scaled = energy * np.exp(-levels, dtype=np.float32)[:, None]

        prior = np.log((spreading @ odds).ravel() + 1e-30)
        joint = (prior + np.log(inverse).sum(1) / 2).astype(np.float32) - scaled @ inverse.T / 2
        peak = joint.max(1, keepdims=True)
        posterior = np.exp(np.maximum(joint - peak, -40))
        mass = posterior.sum(1, keepdims=True)
        posterior /= mass
        likelihood = np.sum(peak + np.log(mass), dtype=float) - size * levels.sum() / 2

        members = posterior.sum(0, dtype=float)
        for _ in range(5):  # these steps are cheap, and slow to converge
            odds *= spreading.T @ (members.reshape(odds.shape) / (spreading @ odds + 1e-12)) / count
        odds += 0.01 / (count * len(odds))  # so that none is lost for good

        misfit = (posterior.T @ scaled) * inverse - members[:, None]
        parts = (slopes.T, inverse), (trends, signal * inverse)
        score = np.concatenate([basis.T @ np.sum(part * misfit, 0) for basis, part in parts])
        blocks = [[a.T * (members @ (p * q)) @ b for b, q in parts] for a, p in parts]
        information = worth / 2 * np.block(blocks) + np.diag(precisions)
        score = worth / 2 * score - precisions * logs
        if anchor is not None:
            at_zero, weight = np.arange(len(logs)) < len(terms), _ANCHOR_COST * worth * energy.size
            information += weight * np.outer(at_zero, at_zero)
            score -= weight * (logs @ at_zero - np.log(anchor)) * at_zero
        move = np.linalg.solve(information, score)
        largest = np.abs(np.tensordot(move[: len(terms)], terms, 1)).max()
        logs = logs + move / max(largest, np.abs(trends @ move[len(terms) :]).max(), 1)

        shares = (noise[None] * inverse).astype(np.float32)
        if step >= 2:  # by then the noise has about its shape
            pull = np.sum((posterior @ (shares * inverse)) * scaled, 1) - posterior @ shares.sum(1)
            firmness = posterior @ np.sum(shares**2, 1) + 1e-6
            seen = levels + np.log1p(np.maximum(pull / firmness, -0.8))
            levels, weights = _levels(seen, 2 / firmness, features, worth)

    penalty = precisions @ logs**2 + np.linalg.slogdet(information)[1] - np.log(precisions).sum()
    cost = (_FREEDOM + 1) / 2 * np.log1p(((levels - features @ weights) / _SCATTER) ** 2 / _FREEDOM)
    evidence = (likelihood - cost.sum() - penalty / (2 * worth)) / energy.size
    return Floor(spectrum + least, evidence, levels, weights, posterior @ shares)


def _start(
    energy: np.ndarray, patterns: Patterns, terms: np.ndarray, precisions: np.ndarray, least: float
) -> np.ndarray:
    """The weights of the terms for a little less than the typical patch's power."""
    # Of χ² with one degree of freedom, 30 % lie below 0.148.
    power = 0.7 * np.quantile(energy, 0.3, 0) / 0.148 + least
    logs = np.log(np.minimum(power, np.quantile(power, 0.85 if len(terms) > 1 else 0.3)))
    basis = terms[(slice(None), *map(slice, patterns.sides))].reshape(len(terms), -1)[:, 1:]
    return np.linalg.solve(basis @ basis.T + np.diag(precisions[: len(terms)]), basis @ logs)


def _first_trends(energy: np.ndarray, patterns: Patterns) -> np.ndarray:
    """Those of what the rougher patches hold above the flatter ones, if it falls faster."""
    order = np.argsort(energy.sum(1))
    flat, rough = (energy[half].mean(0) for half in np.array_split(order, 2))
    weights = np.maximum(1 - flat / rough, 0) ** 2
    gaps = np.log(np.maximum(rough - flat, 1e-3 * rough) / patterns.scenes.mean(0) + 1e-30)
    basis = np.c_[patterns.trends, np.ones(len(gaps))]
    ridge = np.diag([_TREND_SPREAD**-2] * patterns.trends.shape[1] + [1e-6])
    return np.linalg.solve(basis.T * weights[None] @ basis + ridge, basis.T @ (weights * gaps))[:-1]


def _levels(
    seen: np.ndarray, errors: np.ndarray, features: np.ndarray, worth: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each patch's log level and the features' weights, from readings with these variances."""
    basis = np.c_[np.ones(len(seen)), features]
    spreads, ridge = (
        np.full(len(seen), _SCATTER**2),
        np.diag(np.r_[1e-6, np.ones(features.shape[1])]),
    )
    for _ in range(4):
        weighted = basis.T * (worth / (spreads + errors))
        weights = np.linalg.solve(weighted @ basis + ridge, weighted @ seen)
        gaps = seen - basis @ weights
        spreads = (_FREEDOM * _SCATTER**2 + np.maximum(gaps**2 - errors, 0)) / _FREEDOM
    # What lies above the expected level is the scene's to explain.
    own = np.minimum(gaps, 0) * spreads / (spreads + errors)
    return features @ weights[1:] + own, weights[1:]
