"""The paragraph of methods, from what the results record of how they were made."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from jaxsapg._core.arrays import sides
from jaxsapg._version import __version__
from jaxsapg.report._source import Source
from jaxsapg.restoration import Restoration

_PENALTIES = {
    "tv": "an isotropic total-variation prior",
    "smooth": "a prior on the norm of the Hessian",
    "tgv": "a prior of total generalised variation",
    "wavelet": "an ℓ1 prior on undecimated Haar wavelets",
}
_OTHER_PRIORS = {
    "learned": "a Gaussian mixture of patches as the prior",
    "points": "a model of sources on a smooth background",
    "auto": "a blend of priors that was chosen by Stein's estimate of the error",
}
_PREDICTING = "to predict measurements that were left out"
_PRIORS_OF_INSTRUMENTS = _OTHER_PRIORS | {
    "learned": f"plug-and-play ADMM with non-local Bayes, whose strength was set {_PREDICTING}",
    "auto": f"a blend of priors that was chosen {_PREDICTING}",
}
_SIGMAS = {
    "given": ", as given",
    "map": ", from a given map of its level",
    "counts": ", from the counts and the gain",
    "measured": ", measured in the data themselves",
    "likelihood": ", estimated by maximum marginal likelihood",
}
_SAPG = (
    "was estimated by maximum marginal likelihood with a stochastic approximation proximal "
    "gradient (SAPG) algorithm"
)
_THETAS = {
    "given": "was given",
    "likelihood": _SAPG,
    "least_risk": f"{_SAPG}, and then refined by minimising Stein's estimate of the error",
    "held_out": f"{_SAPG}, and then raised to predict blocks of the data that were left out",
    "cross_validated": f"{_SAPG}, and then changed {_PREDICTING}",
    "limited_step": f"{_SAPG}, and then lowered by the most that is allowed, where Stein's "
    "estimate of the error was still falling",
}
_PIXELS = {
    "filled_in": "{:,} unobserved values were filled in.",
    "left_out": "{:,} values that mark missing data were not used, and were left as they were.",
    "clipped": "{:,} values at the detector's limits were treated as clipped.",
}
_LOCAL_ERRORS = "Error bars are those of a Gaussian prior that matches the result's local roughness"
_FAILURES = {
    "no_structure",
    "unsettled",
    "at_limit",
    "unsolved",
    "spikes_unsettled",
    "earlier_failure",
}
_Group = list[Restoration]


def methods(results: Mapping[str, Restoration], source: Source) -> str:
    """Parts that were treated alike share a sentence, which gives the range of their figures."""
    done = {label: each for label, each in results.items() if each.sigma}
    if not done:
        return f"The data are constant, so jaxsapg {__version__} returned them unchanged."

    def each_kind(
        kind: Callable[[Restoration], Any], words: Callable[[_Group], Iterable[str]]
    ) -> Iterator[str]:
        groups: dict[Any, list[str]] = {}
        for label, result in done.items():
            groups.setdefault(kind(result), []).append(label)
        for labels in groups.values():
            text = " ".join(words([done[label] for label in labels]))
            is_all = len(groups) == 1 or not text
            yield text if is_all else f"For {'; '.join(labels)}: {text[0].lower()}{text[1:]}"

    def by(*names: str) -> Callable[[Restoration], Any]:
        return lambda result: tuple(result.provenance.get(name) for name in names)

    sentences = [
        *_task(done, source, len(results)),
        *each_kind(by("stripes", "spikes", "curve"), _corrections),
        *each_kind(lambda each: (by("sigma")(each), each.noise and each.noise.kind), _noise),
        *each_kind(lambda each: (each.settings["prior"], by("theta")(each), each.blend), _prior),
        *each_kind(
            lambda each: (
                each.settings.get("nonnegative"),
                by("light_rescaled", "removed_level")(each),
            ),
            _light,
        ),
        *_pixels(list(done.values())),
        *each_kind(lambda each: each.std is not None and _leader(each), _error_bars),
        *each_kind(_faults, lambda group: _faults(group[0])),
    ]
    return " ".join(filter(None, sentences))


def _span(values: Iterable[float]) -> str:
    low, *_, high = (f"{value:.3g}" for value in sorted(2 * list(values)))
    return low if low == high else f"{low} to {high}"


def _leader(result: Restoration) -> str:
    return next(iter(result.priors), result.settings["prior"])


def _task(results: Mapping[str, Restoration], source: Source, parts: int) -> Iterator[str]:
    settings = next(iter(results.values())).settings
    blurred = {label: each for label, each in results.items() if each.psf is not None}
    blurs = dict.fromkeys(_psf(each, source.psfs.get(label)) for label, each in blurred.items())
    if "operator" in settings:
        yield (
            f"The image was reconstructed with jaxsapg {__version__}, from a linear model of the "
            f"measurements ({settings['operator']})."
        )
    elif next(iter(results.values())).nonzero is not None:
        yield (
            f"Spikes were inferred with jaxsapg {__version__}, under a response "
            f"{' or one '.join(blurs).replace('pixels', 'samples')}."
        )
    elif blurs:
        yield (
            f"The data were deconvolved with jaxsapg {__version__}, using a point spread function "
            f"{' or one '.join(blurs)}."
        )
        is_periodic = settings["boundary"] == "periodic"
        yield (
            "The blur was taken to wrap around the borders."
            if is_periodic
            else "The scene beyond the borders was treated as unknown."
        )
    else:
        yield f"The data were denoised with jaxsapg {__version__}."
    if parts > 1:
        yield f"The {parts} channels, time points or positions were restored separately."
    if parts > len(results):
        yield f"{parts - len(results)} of them held nothing to restore."
    if max(settings.get("tiles", [1])) > 1:
        yield "They were processed in overlapping tiles, with one noise model and one weight."


def _psf(result: Restoration, description: str | None) -> str:
    name, kernel = str(result.settings["psf"]), result.psf
    if kernel is not None and (origin := result.provenance.get("psf")) in ("blind", "refined"):
        how = (
            "found from the data alone"
            if origin == "blind"
            else f"{description or 'given'} and then refined from the data"
        )
        return (
            f"of {sides(kernel.shape)} pixels that was {how}, by variational marginal likelihood "
            "under a prior of sparse edges"
        )
    if description:
        return description
    sizes = {
        n: v
        for n, v in result.parameters.items()
        if not n.startswith(("outlier", "denoiser", "error", "theta", "scale", "clustering"))
    }
    if sizes:
        figures = ", ".join(f"{n} {value:.3g}" for n, value in sizes.items())
        return f"of the {name} family, estimated from the data ({figures}; lengths in pixels)"
    if ":" in name:
        return f"that was given ({name}; lengths in pixels)"
    is_cleaned = any(each.code == "psf_cleaned" for each in result.findings)
    text = f"that was given as a kernel{', and cleaned of its background and noise' * is_cleaned}"
    return text if kernel is None else f"{text} ({sides(kernel.shape)} pixels)"


def _corrections(group: _Group) -> Iterator[str]:
    made = group[0].provenance
    if made.get("psf_noise"):
        yield (
            "The error of the point spread function, judged from separate fits to parts of the "
            "image, was counted as further noise."
        )
    if made.get("stripes"):
        yield "An offset was estimated for each line of pixels, and subtracted."
    if made.get("spikes"):
        yield "Hot pixels were replaced by the mean of their neighbours."
    if (curve := made.get("curve")) == "log":
        yield "The noise was multiplicative, so the logarithm of the data was restored."
    elif curve:
        name = "The sRGB tone curve" if curve == "srgb" else f"A gamma of {curve:g}"
        yield f"{name} was undone, so that the restoration was in linear light, and then put back."


def _noise(group: _Group) -> Iterator[str]:
    first = group[0]
    kind, how = (
        first.noise.kind if first.noise else first.settings["noise"],
        first.provenance.get("sigma"),
    )
    form = first.provenance.get("noise_form", "white")
    words = f"{kind} noise" if form == "white" else f"Gaussian, {form}"
    yield (
        f"The noise was modelled as {words}{' with outliers' * (first.outliers is not None)}, "
        f"with a root mean square of {_span(each.sigma for each in group)} in the units of the data"
        f"{_SIGMAS.get(how or '', '')}."
    )
    if form != "white" and not first.provenance["is_whitened"]:
        yield "All measurements were weighted alike, since weights did not clearly predict better."
    if first.noise and first.noise.jpeg_sigma:
        yield "It includes the rounding of JPEG compression, whose steps were read from the data."
    if how == "raised":
        found = _span(each.provenance["sigma_raised_from"] for each in group)
        yield f"That level was raised from the measured {found}, at which the model did not fit."


def _prior(group: _Group) -> Iterator[str]:
    first = group[0]
    if (name := first.settings["prior"]) == "PlugAndPlay":
        level = _span(each.parameters["denoiser_sigma"] for each in group)
        strength = _span(each.theta for each in group)
        yield (
            f"The prior was a denoiser that was given, at the noise level {level} and with the "
            f"strength {strength}."
        )
    elif first.nonzero is not None:
        yield (
            "The result is the posterior mean, from a Gibbs sampler, under a spike-and-slab prior "
            "whose spikes may cluster. For each trace, what was not given of that prior, the "
            "response, the noise and a smooth baseline was estimated by maximum marginal "
            "likelihood, with a weak penalty on the clustering."
        )
        if len(first.provenance["traces"]["share"]) > 1:
            yield "The time constants that are stated are medians over the traces."
    elif name not in _PENALTIES:
        blend = f" ({first.blend})" * bool(first.blend)
        words = _PRIORS_OF_INSTRUMENTS if "operator" in first.settings else _OTHER_PRIORS
        yield f"The estimate used {words.get(name, f'the method {name}')}{blend}."
    else:
        yield f"The result is the maximum a posteriori estimate under {_PENALTIES[name]}."
        unit = "image" if "operator" in first.settings else "data"
        theta = f"θ = {_span(each.theta for each in group)} per unit of the {unit}"
        how = _THETAS.get(first.provenance.get("theta", ""))
        yield f"Its weight, {theta}, {how}." if how else f"Its weight was {theta}."
    if "theta_time" in first.parameters:
        yield (
            "The frames were restored together. Total variation along time had the weight "
            f"{_span(each.parameters['theta_time'] for each in group)}, which minimised Stein's "
            "estimate of the error."
        )
    if (count := first.provenance.get("sample_values")) and first.provenance["theta"] != "given":
        yield f"Parameters were fitted on patches that hold {count:,} values."


def _light(group: _Group) -> Iterator[str]:
    first = group[0]
    if first.settings.get("nonnegative") and first.nonzero is None:
        floor = "0" if "operator" in first.settings else "the background"
        yield f"Intensities were kept at or above {floor}."
    if first.provenance.get("light_rescaled"):
        yield "The result was scaled so that its light adds up to that of the data."
    if level := first.provenance.get("removed_level"):
        yield f"A level of {level:g} was subtracted from it."


def _pixels(group: _Group) -> Iterator[str]:
    counts = [each.provenance.get("pixels") for each in group]
    if not all(counts):
        yield "Any unobserved values were filled in." * bool(group[0].provenance)
        return
    for name, sentence in _PIXELS.items():
        if count := sum(each[name] for each in counts if each):
            yield sentence.format(count)


def _error_bars(group: _Group) -> Iterator[str]:
    if group[0].std is None:
        return
    leader = _leader(group[0])
    is_local = group[0].settings["prior"] in (*_OTHER_PRIORS, "PlugAndPlay")
    if group[0].nonzero is not None:
        yield "Error bars are the posterior standard deviations of the spikes."
    elif is_local and "operator" in group[0].settings:
        yield f"{_LOCAL_ERRORS}, scaled to its errors on measurements that were left out."
    elif leader in _PENALTIES:
        thetas = [theta for each in group if (theta := each.provenance.get("chain_theta"))]
        weight = f" with θ = {_span(thetas)}" if thetas else ""
        yield (
            "Error bars are posterior standard deviations from Langevin Markov chain Monte Carlo, "
            f"under white noise and {_PENALTIES[leader]}{weight}."
        )
    elif is_local:
        fresh = ", combined with the spread of solutions under fresh noise" * (leader == "points")
        yield f"{_LOCAL_ERRORS}{fresh}."
    else:
        yield "Error bars are the method's own."


def _faults(result: Restoration) -> tuple[str, ...]:
    codes = {each.code for each in result.findings}
    has_failed = bool(codes & _FAILURES) if result.provenance else not result.converged
    said = {
        "The result failed a test of its fit to the data.": result.misfit,
        "Stein's estimate of the error had no minimum.": "no_least_error" in codes,
        "The computation did not converge.": has_failed,
        "The error bars rest on few effective samples.": "few_samples" in codes,
    }
    return tuple(sentence for sentence, is_due in said.items() if is_due)
