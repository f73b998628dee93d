"""A batch of fits as a table."""

from typing import Any

import numpy as np

from jaxsapg._core.extras import imported
from jaxsapg._core.naming import named_entries


def as_dataframe(fit: Any, statuses: np.ndarray) -> Any:
    pandas, batch = imported("pandas", "to_dataframe", "notebook"), np.shape(fit.steps)
    kinds = {
        "": fit.params,
        "_monte_carlo_error": fit.monte_carlo_error,
        "_standard_error": fit.standard_error,
    }
    tables = {end: dict(named_entries(named, len(batch))) for end, named in kinds.items() if named}
    columns = [(name + end, table[name]) for name in tables[""] for end, table in tables.items()]
    columns += [("steps", fit.steps), ("converged", fit.converged), ("status", statuses)]
    if len(batch) > 1:
        levels = [f"run_{axis}" for axis in range(len(batch))]
        index = pandas.MultiIndex.from_product(map(range, batch), names=levels)
    else:
        index = pandas.RangeIndex(np.size(fit.steps), name="run")
    # By number, since an unknown may itself be called "steps".
    table = pandas.DataFrame({n: np.ravel(values) for n, (_, values) in enumerate(columns)}, index)
    return table.set_axis([name for name, _ in columns], axis="columns")
