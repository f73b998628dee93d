import jax
import numpy as np
from jax.extend.backend import get_backend

from jaxsapg._storage import compiled

_negated = jax.jit(lambda x: -x)


def test_the_programs_of_many_shapes_level_off(monkeypatch):
    monkeypatch.setattr(compiled, "MOST_PROGRAMS", 4)
    monkeypatch.setattr(compiled, "_added", 0)
    counts = []
    for length in range(1, 16):
        with compiled.bounded_compilation(), compiled.bounded_compilation():
            _negated(np.ones(length))
        counts.append(len(get_backend().live_executables()))
    assert counts[5:10] == counts[10:] and np.ptp(counts[5:]) == 4


def test_the_programs_of_the_user_cause_no_forgetting(monkeypatch, compilations):
    monkeypatch.setattr(compiled, "MOST_PROGRAMS", 4)
    for _ in range(2):
        compilations.clear()
        for length in range(20, 28):
            _negated(np.ones(length))
        with compiled.bounded_compilation():
            pass
    assert not compilations
