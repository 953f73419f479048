import json

import mpmath
import numpy as np
import pandas
import pytest
from dolfinx import fem
from pymittagleffler import mittag_leffler

import fracdolfinx as fd
from fracdolfinx.cli.main import main
from fracdolfinx.fitting.models import reduction

TIMES = np.geomspace(0.02, 3, 20)
CUBIC = fd.Galerkin(degree=3)
ORDER = fd.Parameter(0.9)
MEAN = fd.Observation("mean", mean=True)


def decay(alpha, rate, times=TIMES):
    return np.real(mittag_leffler(-rate * np.asarray(times) ** alpha, alpha, 1))


def noisy(values, size=0.01):
    return values + np.random.default_rng(2).normal(0, size, len(values))


def values_of(result):
    return {name: each.value for name, each in result.parameters.items()}


@pytest.fixture
def well_mixed(comm):
    """u = E_α(−rate·tᵅ) everywhere."""
    mesh = fd.mesh.interval(comm, 4)
    return lambda order, rate, **_: fd.Problem(
        mesh, order, 1, reaction=rate, boundary=fd.Neumann(0)
    )


@pytest.mark.serial
@pytest.mark.parametrize(
    "name", ["drug_release", "photobleaching", "pumping_test", "tritium_column"]
)
@pytest.mark.filterwarnings("ignore:order ends on a bound")
def test_public_experiments(shared, name):
    result = fd.fit(shared / "experiments" / f"{name}.toml")
    expected = json.loads((shared / "experiments" / f"{name}.json").read_text())
    for found, best in ((result, expected), (result.classical, expected["classical"])):
        assert (found.count, found.rms) == (best["count"], pytest.approx(best["rms"], rel=0.005))
        values = {key: entry["value"] for key, entry in best["parameters"].items()}
        assert values_of(found) == pytest.approx(values, rel=0.003)
    exchange = json.loads((shared / "rivals/exchange.json").read_text())[name]
    assert result.exchange.rms == pytest.approx(exchange["rms"], rel=0.01)
    assert (result.best == "exchange") == (name in ("pumping_test", "tritium_column"))
    assert bool(result.exchange.undetermined) == (result.best != "exchange")


@pytest.mark.serial
def test_the_example_goes_from_its_table_to_a_verdict_and_a_prediction(
    folder, capsys, coloured_share
):
    assert main(["example", "tracer", "--out", str(folder)]) == 0
    out = folder / "deep" / "fit"
    assert main(["fit", str(folder / "tracer.toml"), "--out", str(out)]) == 0
    printed = capsys.readouterr().out
    assert "39 rows used" in printed and "line 21" in printed and "Anomalous" in printed
    summary = json.loads((out / "fit.json").read_text())
    for name, truth in {"order": 0.8, "speed": 4, "D": 1.5}.items():
        low, high = summary["parameters"][name]["interval"]
        assert 0.7 * truth < low < truth < high < 1.3 * truth
    assert summary["anomalous"] and list(summary["classical"]["parameters"]) == ["speed", "D"]
    assert 0.003 < coloured_share(out / "fit.png") < 0.1
    readings, curves = (pandas.read_csv(out / name) for name in ("readings.csv", "curves.csv"))
    assert np.sqrt(np.mean(readings.residual**2)) == pytest.approx(summary["rms"])
    again = fd.run(out / "fitted.toml", out).observations
    expected = np.interp(curves.t, again["t"], again["effluent"])
    np.testing.assert_allclose(curves.fitted, expected, atol=2e-3)
    assert main(["check", str(out / "fitted.toml")]) == 0


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:The error in space")
def test_a_pulsed_inlet_gives_its_values_back(comm):
    def step(t):
        def transform(s):
            root = mpmath.sqrt(s**0.6 / 0.1)
            return mpmath.cosh(0.7 * root) / mpmath.cosh(root) / s

        return float(mpmath.invertlaplace(transform, t, degree=14)) if t > 0 else 0

    def model(order, k, length):
        inlet = fd.Separable(fd.Table([0, length], [1, 0], steps=True), 1)
        return fd.Problem(mesh, order, 0, diffusivity=k, boundary=fd.Dirichlet(inlet, on="xmin"))

    mesh = fd.mesh.interval(comm, 16)
    data = {"u": fd.Measurements(TIMES, [step(t) - step(t - 0.4) for t in TIMES])}
    parameters = {"order": ORDER, "k": fd.Parameter(10, min=0), "length": fd.Parameter(0.38, min=0)}
    result = fd.fit(
        model, parameters, data, observe=fd.Observation("u", point=0.3), space=CUBIC, rivals=False
    )
    assert values_of(result) == pytest.approx({"order": 0.6, "k": 0.1, "length": 0.4}, rel=1e-4)


@pytest.mark.serial
def test_profiles_a_flux_and_scales_fit_together(folder):
    """v = sin(πx) decays as one mode, so u and its flux are known."""
    x, k = np.linspace(0.1, 0.9, 9), 0.2
    profiles = [
        (t, p, 3 * np.sin(np.pi * p) * decay(0.7, k * np.pi**2, t)) for t in (0.1, 1) for p in x
    ]
    flux = np.c_[TIMES, k * np.pi * decay(0.7, k * np.pi**2) + 1][::3]
    np.savetxt(folder / "slices.txt", profiles, header="time depth signal", comments="")
    np.savetxt(folder / "flux.txt", flux)
    (folder / "case.toml").write_text("""
        alpha = "order"
        initial = "sin(pi*x)"
        diffusivity = "k"
        mesh = { shape = "interval", cells = 8 }
        space = { degree = 3 }
        [parameters]
        order = { guess = 0.4 }
        tau = { guess = 0.05, min = 0 }
        k = "1/tau"
        gain = { guess = 1, min = 0 }
        base = { guess = 0 }
        [[observe]]
        scale = "gain"
        data = { file = "slices.txt", time = "time", position = "depth", value = "signal" }
        [[observe]]
        flux = "xmin"
        offset = "base"
        data = "flux.txt"
        """)
    with pytest.warns(UserWarning, match="error in space"):
        result = fd.fit(folder / "case.toml", out=folder)
    truth = {"order": 0.7, "tau": 5, "k": 0.2, "gain": 3, "base": 1}
    assert result.values == pytest.approx(truth, rel=1e-4)
    table = pandas.DataFrame(result.readings)
    assert list(table) == [
        "series",
        "t",
        "x",
        "measured",
        "fitted",
        "residual",
        "classical",
        "exchange",
    ]
    assert len(table) == result.count == 25 and table.x.isna().sum() == 7


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:The error in space")
def test_a_reduced_fit_runs_on_any_ranks(comm, folder, monkeypatch):
    def model(gain):
        problem = fd.Problem(mesh, 1, 1, diffusivity=0.1)
        return problem, fd.Observation("q", flux="xmin", scale=gain)

    mesh, times = fd.mesh.square(comm, 5), TIMES[10::3]
    problem, observe = model(3)
    data = {
        "q": fd.Measurements(times, fd.solve(problem, times, observe=observe).observations["q"])
    }
    monkeypatch.setattr(reduction, "LARGE", 10)
    result = fd.fit(model, {"gain": fd.Parameter(2)}, data, out=folder)
    assert result.values["gain"] == pytest.approx(3, rel=1e-6)


@pytest.mark.serial
def test_a_reduced_basis_finds_what_whole_solves_find(comm, monkeypatch):
    def model(order, k, contrast):
        diffusivity = lambda x: k * np.where(x[1] > 0.5, contrast, 1)  # noqa: E731
        return fd.Problem(mesh, order, 1, diffusivity=diffusivity, velocity=[1, 0.5])

    mesh, times = fd.mesh.square(comm, 8), TIMES
    observe = [fd.Observation("u", point=[0.4, 0.3]), fd.Observation("q", flux="ymax")]
    clean = fd.solve(model(0.6, 0.2, 3), times, observe=observe).observations
    data = {name: fd.Measurements(times, noisy(clean[name], 0.01)) for name in "uq"}
    parameters = {"order": ORDER, "k": fd.Parameter(0.3, min=0), "contrast": fd.Parameter(2, min=0)}
    monkeypatch.setattr(reduction, "LARGE", 10)
    with pytest.warns(UserWarning, match="error in space"):
        result = fd.fit(model, parameters, data, observe=observe)
    assert result.solves < 15

    def predict(**changes):
        observed = fd.solve(model(**result.values | changes), times, observe=observe).observations
        return np.r_[observed["u"], observed["q"]]

    # One Gauss-Newton step on whole solves leads nowhere else.
    here = predict()
    jacobian = np.transpose([predict(**{n: v + 1e-4}) - here for n, v in result.values.items()])
    step = np.linalg.lstsq(jacobian / 1e-4, result.readings["measured"] - here)[0]
    assert (abs(step) < [0.15 * e.plain_standard_error for e in result.parameters.values()]).all()


@pytest.mark.serial
def test_a_nonlinear_model_fits(comm):
    def model(rate):
        sink = fd.Nonlinear(lambda u, x, t: -constant * u**2)
        constant.value = rate
        return fd.Problem(mesh, 1, 1, source=sink, boundary=fd.Neumann(0))

    mesh, times = fd.mesh.interval(comm, 2), np.linspace(0.25, 2, 8)
    constant, data = fem.Constant(mesh, 1.0), {"mean": fd.Measurements(times, 1 / (1 + 2 * times))}
    parameters = {"rate": fd.Parameter(1, min=0)}
    result = fd.fit(model, parameters, data, observe=MEAN, method=fd.BDF(3, 64))
    assert result.values["rate"] == pytest.approx(2, rel=3e-3)
    assert not result.anomalous and not result.verdict


@pytest.mark.serial
def test_classical_data_are_not_anomalous_and_a_bound_is_named(well_mixed):
    data = {"mean": fd.Measurements(TIMES, noisy(np.exp(-(TIMES**1.05))))}
    with pytest.warns(UserWarning, match="order ends on a bound"):
        result = fd.fit(well_mixed, {"order": ORDER, "rate": fd.Parameter(100)}, data, observe=MEAN)
    assert not result.anomalous and result.parameters["order"].interval[1] == 1
    assert result.values["rate"] == pytest.approx(result.classical.values["rate"], rel=1e-3)
    assert "Not anomalous" in str(result) and "<td>rate</td>" in result._repr_html_()


@pytest.mark.serial
def test_what_the_data_cannot_determine_is_named(well_mixed):
    data = {"mean": fd.Measurements(TIMES, noisy(decay(0.6, 2)))}
    parameters = {"order": ORDER} | dict.fromkeys(["a", "b", "idle"], fd.Parameter(1, min=0))

    def model(order, a, b, idle):
        return well_mixed(order, a * b)

    with pytest.warns(UserWarning) as spoken:
        result = fd.fit(model, parameters, data, observe=MEAN, rivals=False)
    assert ["cannot tell a from b" in str(w.message) for w in spoken] == [True, False]
    assert "hardly determine idle" in result.warnings[1]
    errors = [each.standard_error for each in result.parameters.values()]
    assert errors[0] < 0.02 and errors[1:] == [np.inf] * 3
    held = fd.fit(model, parameters, data, observe=MEAN, fix=["b", "idle"], rivals=False)
    assert held.values["a"] == pytest.approx(result.values["a"] * result.values["b"], rel=1e-3)


@pytest.mark.serial
def test_the_error_in_space_is_estimated(folder):
    clean = decay(0.6, np.pi**2)
    (folder / "case.toml").write_text("""
        alpha = 0.6
        initial = "sin(pi*x)"
        mesh = { shape = "interval", cells = 6 }
        observe = { name = "u", point = 0.5 }
        """)
    with pytest.warns(UserWarning, match="error in space"):
        result = fd.fit(folder / "case.toml", data={"u": fd.Measurements(TIMES, clean)})
    assert result.space_error == pytest.approx(result.rms, rel=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fix": "rte"}, "Did you mean 'rate'"),
        ({"data": {"men": fd.Measurements([1, 2], [1, 2])}}, "Did you mean 'mean'"),
        ({"data": {"mean": fd.Measurements([0, 2], [1, 2])}}, "too few"),
        ({"data": {"mean": fd.Measurements([-1, 2, 3], [1, 2, 3])}}, "before t = 0"),
        ({"data": [1, 2]}, "by name"),
        ({"parameters": None}, "its parameters"),
        ({"model": lambda **_: 3}, "must return a Problem"),
    ],
)
def test_bad_input_is_refused(well_mixed, change, message):
    arguments = {
        "model": well_mixed,
        "parameters": {"order": ORDER, "rate": fd.Parameter(1)},
        "data": {"mean": fd.Measurements(TIMES, decay(0.5, 1))},
    }
    with pytest.raises(fd.InputError, match=message):
        fd.fit(**arguments | change, observe=MEAN)
