"""Numbers as the manual writes them."""

import math
from collections.abc import Collection
from typing import Any

Table = list[list[Any]]
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def fixed(value: float, decimals: int = 2) -> str:
    return f"{round(value, decimals) + 0:,.{decimals}f}".replace("-", "−")


def figures(value: float, count: int = 3) -> str:
    """To this many significant figures, with a power of ten if it is far from 1."""
    power = math.floor(math.log10(abs(float(f"{value:.{count}g}")))) if value else 0
    if -3 <= power < 5:
        return fixed(round(value, count - 1 - power), max(count - 1 - power, 0))
    return f"{fixed(value / 10**power, count - 1)}·10{str(power).translate(_RAISED)}"


def percent(share: float, decimals: int = 0) -> str:
    return f"{fixed(100 * share, decimals)} %"


def beside(ours: str, published: str | None) -> str:
    return ours if published is None else f"{ours} ({published})"


def with_error(value: float, error: float, decimals: int) -> str:
    return f"{fixed(value, decimals)} ± {fixed(error, decimals)}"


def span(values: Collection[float], decimals: int) -> str:
    return f"{fixed(min(values), decimals)} to {fixed(max(values), decimals)}"


def count(flags: Collection[bool]) -> str:
    return f"{sum(flags)} of {len(flags)}"


def converged(cases: list[dict[str, Any]]) -> str:
    return count([case["converged"] for case in cases])


def images(count: int, side: int) -> str:
    return f"{count} at {side}²"


def markdown(table: Table) -> str:
    header, *body = table
    rows = [header, ["---"] * len(header), *body]
    return "".join("|" + "".join(f" {cell}".rstrip() + " |" for cell in row) + "\n" for row in rows)
