"""Data that are zero at all times of a run."""

import numpy as np
import pytest

import fracdolfinx as fd
from fracdolfinx.support.errors import on_root

LATE = [
    'source = "t > 2"',
    'source = "x*(t > 2)"\nvelocity = 1',
    'boundary = [{ dirichlet = "t > 2" }]',
    'boundary = [{ neumann = "max(t - 2, 0)" }]',
]


@pytest.mark.parametrize("shape", ["interval", "square"])
@pytest.mark.parametrize("data", LATE)
def test_the_solution_stays_zero(comm, folder, shape, data):
    data = data.replace("velocity = 1", "velocity = [1, 0]") if shape == "square" else data
    text = f"""alpha = 0.8\ntimes = [0.5, 1]\ninitial = 0\n{data}
    mesh = {{ shape = "{shape}", cells = 4 }}
    observe = [{{ name = "u", mean = true }}, {{ name = "q", flux = "xmin" }}]"""
    on_root(comm, lambda: (folder / "a.toml").write_text(text))
    found = fd.run(folder / "a.toml", folder / "out").observations
    assert not np.any([found["u"], found["q"]])
