"""Whether a result can be used, and what to try next, from its findings."""

import shlex
from collections.abc import Mapping
from typing import NamedTuple

from jaxsapg.report._source import Source
from jaxsapg.restoration import Finding, Restoration

_SEVERITIES = ("unreliable", "warning", "note")
# By a finding's code, an argument and the value to try; None to leave it out.
_CURES: dict[str, tuple[str, str | int | None]] = {
    **dict.fromkeys(("psf_too_wide", "ringing", "sigma_raised"), ("psf", "gaussian")),
    "psf_shape": ("psf", "blind"),
    **dict.fromkeys(("no_structure", "unsolved", "residual_not_white"), ("sigma", None)),
    "residual_too_large": ("theta", None),
    "shading": ("background", None),
    "outliers": ("noise", "impulsive"),
    "noise_not_white": ("noise", None),
    "colours_as_volume": ("channel_axis", -1),
    "few_samples": ("uncertainty_steps", 30_000),
}


class Remark(NamedTuple):
    severity: str
    message: str
    # Those of the results that it is about, unless that is all of them.
    labels: list[str]


class Verdict(NamedTuple):
    """`severity` is the worst of all findings, and `parts` has that of each result."""

    severity: str
    parts: dict[str, str]
    remarks: list[Remark]
    next_try: str | None


def verdict(results: Mapping[str, Restoration], source: Source) -> Verdict:
    about: dict[Finding, list[str]] = {}
    for label, result in results.items():
        for each in result.findings:
            about.setdefault(each, []).append(label)
    findings = sorted(about, key=lambda each: _SEVERITIES.index(each.severity))
    remarks = [
        Remark(each.severity, each.message, about[each] * (len(about[each]) < len(results)))
        for each in findings
    ]
    remarks += [Remark("warning", text, []) for text in source.warnings]
    remarks += [Remark("note", text, []) for text in source.notes]
    remarks.sort(key=lambda each: _SEVERITIES.index(each.severity))
    parts = {label: _worst(result) for label, result in results.items()}
    severity = min([*parts.values(), *["warning"] * bool(source.warnings)], key=_SEVERITIES.index)
    tries = (_next_try(each, results[about[each][0]], source.command) for each in findings)
    return Verdict(severity, parts, remarks, next(filter(None, tries), None))


def _worst(result: Restoration) -> str:
    # A result that was stored without findings has only these two flags.
    is_stored_failure = not result.converged and not result.provenance
    severities = [each.severity for each in result.findings] + ["warning"] * bool(result.misfit)
    return min([*severities, "unreliable" if is_stored_failure else "note"], key=_SEVERITIES.index)


def _other_psf(result: Restoration, cure: str | int | None) -> str | int | None:
    """One that is freer than the PSF that failed, if there is any."""
    origin, name = result.provenance.get("psf"), str(result.settings.get("psf"))
    if result.psf is None or origin == "blind":
        return None
    if origin in ("estimated", "refined"):
        return "blind" if result.psf.ndim < 3 else None
    is_family = cure == "gaussian" and name.startswith(("disk:", "moffat:"))
    return name.partition(":")[0] if is_family else cure


def _next_try(finding: Finding, result: Restoration, command: tuple[str, ...]) -> str | None:
    """The command with one flag changed; without a command, the argument of `restore`."""
    if finding.code not in _CURES:
        return None
    argument, value = _CURES[finding.code]
    if argument == "psf" and (value := _other_psf(result, value)) is None:
        return None
    if not command:
        return None if value is None else f"jaxsapg.restore(y, ..., {argument}={value!r})"
    flag = f"--{argument.replace('_', '-')}"
    kept = [word for word in command if word.partition("=")[0] != flag]
    if value is None and len(kept) == len(command):
        return None
    return shlex.join([*kept, *[f"{flag}={value}"] * (value is not None)])
