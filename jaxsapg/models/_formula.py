"""A model as text: the formula of its energy, with the part behind each term."""

from collections.abc import Callable
from typing import Any

from jaxsapg import likelihoods, priors
from jaxsapg._core.naming import named_parts
from jaxsapg._core.printing import call_text, text_of


def _coefficients(prior: Any) -> str:
    return "xᵢ" if prior.operator is None else "(Lx)ᵢ"


def _is_plain(parameter: Any, value: float) -> bool:
    return parameter is None or text_of(parameter) == text_of(value)


def _weighted_sum(prior: Any) -> str:
    return "θ·Σ " + "wᵢ" * (not _is_plain(prior.weights, 1.0))


def _quadratic(prior: Any) -> str:
    own = _coefficients(prior)
    return f"{_weighted_sum(prior)}{own if _is_plain(prior.mean, 0.0) else f'({own} − mᵢ)'}²/2"


# By exact class, since a subclass may have another energy.
_FORMULAS: dict[type, str | Callable[[Any], str]] = {
    likelihoods.Bernoulli: "Σ log(1 + exp (Ax)ᵢ) − yᵢ(Ax)ᵢ",
    likelihoods.ClippedGaussian: "‖y − Ax‖²/2σ², one-sided where y is clipped",
    likelihoods.CorrelatedGaussian: "(y − Ax)ᵀΛ(y − Ax)/2",
    likelihoods.Gaussian: lambda p: f"‖y − Ax{' − b' * (p.background is not None)}‖²/2σ²",
    likelihoods.GaussianMixture: "−Σ log((1 − β)N(yᵢ; (Ax)ᵢ, κ₁²) + βN(yᵢ; (Ax)ᵢ, κ₂²))",
    likelihoods.Laplace: "‖y − Ax‖₁/scale",
    likelihoods.Magnitude: "‖y − |Ax|‖²/2σ²",
    likelihoods.Nonlinear: "−log p(y | forward(x))",
    likelihoods.Poisson: "Σ (μᵢ − yᵢ log μᵢ)/gain, μ = Ax + b, x ≥ 0",
    likelihoods.Split: "−log N(y; Ax, σ²I + ρ²AAᵀ)",
    likelihoods.StudentT: "(ν + 1)/2·Σ log(1 + (y − Ax)ᵢ²/νσ²)",
    likelihoods.Transmission: "Σ μᵢ − yᵢ log μᵢ, μ = flux·exp(−Ax)",
    priors.Box: "∞ unless lower ≤ x ≤ upper",
    priors.Custom: lambda p: f"θ·g({'x' if p.operator is None else 'Lx'})",
    priors.GroupL1: lambda p: f"{_weighted_sum(p)}‖{_coefficients(p)}‖₂",
    priors.HessianNorm: lambda p: f"θ·Σ ‖(D²x)ᵢ‖{'₂' if p.isotropic else '₁'}",
    priors.L1: lambda p: f"{_weighted_sum(p)}|{_coefficients(p)}|",
    priors.NonNegative: "∞ unless x ≥ 0",
    priors.Quadratic: _quadratic,
    priors.SpikeAndSlab: "−Σ log((1 − share)·δ(xᵢ) + share·slab(xᵢ))",
    priors.TotalGeneralisedVariation: "min over w of θ·Σ ‖(Dx − w)ᵢ‖₂ + θ₂·Σ ‖(Dw)ᵢ‖₂",
    priors.TotalVariation: lambda p: f"θ·Σ ‖(Dx)ᵢ‖{'₂' if p.isotropic else '₁'}",
    priors.VaryingTotalVariation: "Σ θᵢ‖(Dx)ᵢ‖₂",
}


def energy_lines(likelihood: likelihoods.Likelihood, prior: priors.Prior) -> list[str]:
    """Each term's formula, and beside it the part with its settings and then its operator."""
    rows: list[tuple[str, str]] = []
    for whole, kind, otherwise, symbol in (
        (likelihood, likelihoods.Sum, "−log p(y | x)", "A"),
        (prior, priors.Sum, "−log p(x)", "L"),
    ):
        for name, part in named_parts(whole, kind):
            label = f"{name}: " * isinstance(whole, kind)
            sign = "+" if rows else " "
            text = call_text(part, without=("operator", "is_complex"))
            rows.append((f"{sign} {_formula(part, otherwise)}", label + text))
            if (operator := getattr(part, "operator", None)) is not None:
                rows.append(("", f"{symbol} = {operator!r}"))
    width = max(len(formula) for formula, _ in rows)
    return [f"  {formula:<{width}}   {text}" for formula, text in rows]


def _formula(part: Any, otherwise: str) -> str:
    found = _FORMULAS.get(type(part), otherwise)
    return found if isinstance(found, str) else found(part)
