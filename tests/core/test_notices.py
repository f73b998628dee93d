import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

from jaxsapg import RestorationWarning, SamplingWarning
from jaxsapg._core.notices import held_warnings, warn


def test_one_thread_holds_back_only_its_own_warnings_of_one_kind():
    with pytest.warns(Warning) as heard, ThreadPoolExecutor(1) as other:
        filters = list(warnings.filters)
        with held_warnings(SamplingWarning) as held:
            warn("mine", SamplingWarning)
            warn("another kind", RestorationWarning)
            other.submit(warn, "another thread", SamplingWarning).result()
            assert warnings.filters == filters
        warn("later", SamplingWarning)
    assert held == ["mine"]
    assert [str(each.message) for each in heard] == ["another kind", "another thread", "later"]
