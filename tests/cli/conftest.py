import dataclasses
from pathlib import Path

import numpy as np
import pytest

import jaxsapg as js
from jaxsapg.cli import _main

STORED = js.io.load(Path(__file__).parents[1] / "stored" / "2" / "restoration.npz").result


@pytest.fixture
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def calls(monkeypatch):
    """The arguments that the command gives `restore`, which is replaced by doubling."""
    made = []

    def doubling(y, **arguments):
        made.append(arguments | {"y": y})
        y = np.nan_to_num(y)
        settings = STORED.settings | {"channel_axis": arguments.get("channel_axis")}
        fields = {"image": 2.0 * y, "data": 1.0 * y, "residual": 0.0 * y, "std": None}
        return dataclasses.replace(STORED, settings=settings, **fields)

    monkeypatch.setattr(_main, "restore", doubling)
    return made
