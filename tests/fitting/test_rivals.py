"""Whole fits with their rivals, joint fits, comparisons, and what they hand on."""

import json
from html.parser import HTMLParser

import numpy as np
import pandas
import pytest
from pymittagleffler import mittag_leffler

import fracdolfinx as fd
from fracdolfinx.cli.main import main
from fracdolfinx.plotting.fits import fit_figure

pytestmark = pytest.mark.serial

TIMES = np.geomspace(0.02, 20, 24)
MEAN = fd.Observation("mean", mean=True)
# u is the same everywhere, and decays by the reaction alone.
CASE = """
alpha = {alpha}
initial = "dose"
reaction = "{rate}"
time_unit = "h"
mesh = {{ shape = "interval", cells = 2 }}
boundary = {{ neumann = 0 }}
observe = {{ name = {name!r}, mean = true, unit = "mg", data = {{ file = "{data}" }} }}
[parameters]
dose = {dose}
{rate} = {{ guess = 1, min = 0, unit = "1/h" }}
life = {{ value = "log(2)/{rate}", unit = "h" }}
{more}
"""


def decay(alpha, rate):
    return np.real(mittag_leffler(-rate * TIMES**alpha, alpha, 1))


def two_stores(rate, capacity, exchange):
    matrix = [[-rate - capacity * exchange, capacity * exchange], [exchange, -exchange]]
    rates, modes = np.linalg.eig(matrix)
    return np.real(np.exp(np.outer(TIMES, rates)) @ (modes[0] * np.linalg.solve(modes, [1, 1])))


def noisy(values, size=0.004):
    return values + np.random.default_rng(5).normal(0, size, len(values))


def write_case(folder, stem, values=None, *, alpha=None, rate="k", dose=1, name="u", data=None):
    if values is not None:
        np.savetxt(folder / f"{stem}.txt", np.c_[TIMES, values])
    more = "" if alpha else "order = { guess = 0.8 }"
    keys = {"rate": rate, "dose": dose, "name": name, "data": data or f"{stem}.txt", "more": more}
    (path := folder / f"{stem}.toml").write_text(CASE.format(alpha=alpha or '"order"', **keys))
    return path


def well_mixed(comm, **keys):
    mesh = fd.mesh.interval(comm, 2)
    return lambda order, k: fd.Problem(mesh, order, 1, reaction=k, boundary=fd.Neumann(0), **keys)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_store_is_not_called_anomalous_and_all_is_handed_on(folder):
    name, clean = "<script>alert(1)</script>$", two_stores(2, 1.5, 0.4)
    result = fd.fit(write_case(folder, "case", noisy(clean), name=name), out=folder)
    summary = json.loads((folder / "fit.json").read_text())
    assert summary["best"] == "exchange" and summary["anomalous"]
    assert str(result).startswith("Exchange") and str(result).startswith(summary["verdict"])
    exchange = summary["exchange"]
    for key, truth in {"k": 2, "exchange_capacity": 1.5, "exchange_rate": 0.4}.items():
        low, high = exchange["parameters"][key]["interval"]
        assert 0.8 * truth < low < truth < high < 1.2 * truth
    ends = np.log(2) / np.array(exchange["parameters"]["k"]["interval"][::-1])
    assert exchange["derived"]["life"]["interval"] == pytest.approx(ends, rel=1e-3)

    curves = pandas.read_csv(folder / "curves.csv")
    at_readings = curves[np.isclose(curves.t.to_numpy()[:, None], TIMES, 1e-12, 0).any(axis=1)]
    assert ((at_readings.exchange_low < clean) & (clean < at_readings.exchange_high)).mean() > 0.8
    assert 0.002 < (curves.exchange_high - curves.exchange_low).max() < 0.012
    again = fd.run(folder / "best.toml", folder / "run").observations[name]
    np.testing.assert_allclose(again, result.exchange.fitted[name], atol=1e-7)

    page = Page((folder / "report.html").read_text())
    assert "script" not in page.tags and [link[:5] for link in page.links] == ["data:"]
    assert all(part in page.text for part in (name, result.verdict, "case.txt", "1/h", "DOLFINx"))
    top, bottom = fit_figure(result.models, "", result.verdict).axes
    assert top.get_ylabel().endswith("(mg)") and bottom.get_xlabel() == "t (h)"
    markers, best = top.lines[:2]
    assert best.zorder > markers.zorder and best.get_linestyle() == "-"
    np.testing.assert_allclose(best.get_ydata(), curves.exchange)


def test_experiments_share_what_they_fit_and_keep_what_they_hold(folder, capsys):
    first = write_case(folder, "low", noisy(decay(0.6, 2)), rate="a")
    second = write_case(folder, "high", noisy(3 * decay(0.6, 0.5)), rate="b", dose=3)
    words = ["fit", first, "--no-rivals", second, "--set", "parameters.b.guess=2", "--out", folder]
    assert main(list(map(str, words))) == 0
    summary = json.loads((folder / "fit.json").read_text())
    found = {name: each["value"] for name, each in summary["parameters"].items()}
    assert found == pytest.approx({"order": 0.6, "a": 2, "b": 0.5}, rel=0.02)
    assert list(summary["data"]) == ["low: u", "high: u"] and summary["count"] == 48
    assert (summary["fixed"]["low: dose"], summary["fixed"]["high: dose"]) == (1, 3)
    assert summary["derived"]["high: life"]["value"] == pytest.approx(np.log(2) / found["b"])
    assert f"guess = {found['order']}" in (folder / "fitted_high.toml").read_text()
    first.write_text(first.read_text().replace("{ guess = 0.8 }", "0.5"))
    for other in (second, first):
        assert main(["fit", str(first), str(other), "--out", str(folder)]) == 2
    assert "low holds it fixed" in capsys.readouterr().err


def test_rival_cases_are_ranked_on_the_same_readings_alone(folder, capsys):
    free = write_case(folder, "free", noisy(decay(1, 2)))
    plain = write_case(folder, "plain", alpha=1, name="v", data="free.txt")
    half = write_case(folder, "half", alpha=0.5, data="free.txt")
    assert main(list(map(str, ["compare", free, half, plain, "--out", folder]))) == 0
    summary = json.loads((folder / "comparison.json").read_text())
    models = summary["models"]
    assert (summary["best"], summary["ties"], next(iter(models))) == ("plain", ["free"], "plain")
    assert sum(each["weight"] for each in models.values()) == pytest.approx(1)
    # Under white noise the criterion is the textbook's, but for its correction and the prior.
    textbook = 24 * np.log(models["plain"]["rms"] ** 2) + 2
    assert 0 < models["plain"]["aic"] - textbook < 3 and models["half"]["weight"] < 1e-3
    other = write_case(folder, "other", noisy(decay(1, 2), 0.005))
    assert main(["compare", str(free), str(other)]) == 2
    assert "The readings differ" in capsys.readouterr().err


def test_a_profile_is_the_exact_interval_where_a_linear_one_is_not(comm):
    """The readings are linear in a root of k, so a power of that root's interval is exact."""
    problem = fd.Problem(fd.mesh.interval(comm, 2), 1, 1, reaction=1, boundary=fd.Neumann(0))
    data = {"u": fd.Measurements(TIMES, noisy(0.01 * decay(1, 1), 0.0015))}

    def model(power):
        return lambda k: (problem, fd.Observation("u", mean=True, scale=k**power))

    linear = fd.fit(model(1), {"k": fd.Parameter(1)}, data, profile=True)
    interval = linear.parameters["k"].interval
    assert linear.profile_intervals["k"] == pytest.approx(interval, rel=2e-3)
    with pytest.warns(UserWarning, match="Quote the profile's"):
        curved = fd.fit(model(1 / 8), {"k": fd.Parameter(1e-16)}, data, profile="k")
    assert curved.profile_intervals["k"] == pytest.approx(np.array(interval) ** 8, rel=0.05, abs=0)


def test_an_interrupted_fit_keeps_its_best_values(comm, folder):
    def model(order, k):
        calls.append(k)
        if len(calls) > 40:
            raise KeyboardInterrupt
        return make(order, k)

    calls, make, data = [], well_mixed(comm), {"mean": fd.Measurements(TIMES, decay(0.6, 2))}
    parameters = {"order": fd.Parameter(0.9), "k": fd.Parameter(1, min=0)}
    with pytest.raises(KeyboardInterrupt, match="best values so far"):
        fd.fit(model, parameters, data, observe=MEAN, out=folder)
    best = json.loads((folder / "unfinished_fit.json").read_text())["models"]["fractional"]
    assert best == pytest.approx({"order": 0.6, "k": 2}, rel=0.02)
    fd.fit(make, best, data, observe=MEAN, out=folder, rivals=False)
    assert not (folder / "unfinished_fit.json").exists()


def test_an_order_passes_one_only_with_an_initial_rate(comm):
    data = {"mean": fd.Measurements(TIMES[:18], noisy(decay(1.3, 1))[:18])}
    parameters = {"order": fd.Parameter(0.9, min=0.1, max=1.8), "k": fd.Parameter(1, min=0)}
    keys = {"observe": MEAN, "rivals": False}
    with pytest.warns(UserWarning, match="order ends on a bound"):
        assert fd.fit(well_mixed(comm), parameters, data, **keys).values["order"] == 1
    wave = fd.fit(well_mixed(comm, initial_rate=0), parameters, data, **keys)
    assert wave.values["order"] == pytest.approx(1.3, abs=0.01)
    with pytest.raises(fd.InputError, match="give initial_rate"):
        fd.fit(well_mixed(comm), parameters | {"order": fd.Parameter(1.2)}, data, **keys)


def test_a_tolerance_holds_at_the_optimum(comm):
    """The guess needs no fine mesh, but the thin layer of the truth does."""
    mesh, times = fd.mesh.interval(comm, 2), TIMES[:12]
    data = {"mean": fd.Measurements(times, 1 - 4 * np.sqrt(1e-4 * times / np.pi))}
    result = fd.fit(
        lambda D: fd.Problem(mesh, 1, 1, diffusivity=D),
        {"D": fd.Parameter(0.5, min=0)},
        data,
        observe=MEAN,
        tolerance=1e-6,
        derived={"length": lambda D: D**0.5},
    )
    assert result.derived["length"].value == pytest.approx(0.01, rel=1e-4)
    assert result.space_error < 1e-6


@pytest.mark.parametrize(
    ("name", "best"), [("gridley", "classical"), ("fractured_tuff", "exchange")]
)
@pytest.mark.filterwarnings("ignore:order ends on a bound")
def test_wells_that_store_water(shared, name, best):
    result = fd.fit(shared / "rivals" / f"{name}.toml")
    expected = json.loads((shared / "rivals" / f"{name}.json").read_text())
    assert result.best == best
    for model, fit in result.models.items():
        stored = expected.get(model, expected)
        assert fit.rms == pytest.approx(stored["rms"], rel=0.001)
        for key, each in (
            stored["parameters"].items() if model != "exchange" or model == best else ()
        ):
            wanted = pytest.approx(each["value"], rel=0.01, abs=each["standard_error"] / 10)
            assert fit.values[key] == wanted
        assert fit.derived["T"].value == pytest.approx(fit.values["K"] * fit.values["thickness"])


def test_the_numbers_of_compartments_are_fitted_like_any_other(comm, folder):
    (folder / "cell.toml").write_text("""
        alpha = 1
        initial = 0
        mesh = { shape = "interval", cells = 4 }
        regions = { left = "x < 0.5", right = "x > 0.5" }
        interface = { between = ["left", "right"], partition = "K", permeance = "h" }
        reservoirs.donor = { capacity = "C", initial = 1 }
        boundary = [{ on = "xmin", reservoir = "donor", species = "a" }]
        species.a = { reaction = "k" }
        species.b = { source = "k*a", diffusivity = 0 }
        output = { space_error = false }
        observe = [
            { name = "donor", reservoir = "donor" },
            { name = "across", flux = { between = ["left", "right"] }, species = "a" },
            { name = "bound", point = 0.75, species = "b" },
        ]
        [parameters]
        K = { guess = 1, min = 0 }
        h = { guess = 1, min = 0 }
        C = { guess = 1, min = 0 }
        k = { guess = 1, min = 0 }
        """)
    case, truth = fd.io.read_case(comm, folder / "cell.toml"), {"K": 2, "h": 3, "C": 0.5, "k": 0.4}
    true, times = case.with_parameters(truth), TIMES[8:18]
    _, *made = fd.solve(true.problem, times, observe=true.observations).observations.items()
    result = fd.fit(case, data={name: fd.Measurements(times, values) for name, values in made})
    assert result.values == pytest.approx(truth, rel=1e-5)
