import numpy as np
import pytest

from fracdolfinx.case.document.loading import load, override
from fracdolfinx.case.formula.parser import parse
from fracdolfinx.case.formula.signals import as_signal
from fracdolfinx.cli.failures import exit_status
from fracdolfinx.support.errors import InputError


@pytest.mark.filterwarnings("default")
def test_only_our_own_warnings_are_shown(comm, capsys):
    def work(_):
        np.exp(np.array([1e9]))
        np.loadtxt([])  # a UserWarning, blamed on its caller
        as_signal(parse("t == 1", ["t"]))

    assert exit_status(work) == 0
    shown = capsys.readouterr().err.splitlines()
    assert ["no duration" in line for line in shown] == [True] * (comm.rank == 0)


def test_keys_that_are_nested_too_deeply_are_refused():
    key = ".".join(["a"] * 1200)
    for read in (lambda: load(f"{key} = 1"), lambda: override({}, [f"{key}=1"])):
        with pytest.raises(InputError, match="nested"):
            read()
