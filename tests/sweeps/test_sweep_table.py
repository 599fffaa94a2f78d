"""What the function returns, and where it lands in the table."""

import warnings

import numpy as np
import pytest
import xarray as xr
from chains import neel, xxz
from numpy.testing import assert_array_equal
from sweep_tools import Inline, sweep_inline

import tncorr as tc

LAGS = np.linspace(0, 1, 3)


def curve(n=2, t1=0.5, lags=LAGS):
    return tc.correlator(xxz(n), neel(n), ("z0", t1), (f"z{n - 1}", t1 + lags))


def test_each_value_sits_at_its_point():
    table = sweep_inline(lambda a, b: 10 * a + b, {"a": np.array([3, 1]), "b": range(3)})
    assert table["values"].dims == ("a", "b")
    assert_array_equal(table["a"], [3, 1])
    assert_array_equal(table["values"], [[30, 31, 32], [10, 11, 12]])
    assert (table["failure"] == "").all()


def test_the_function_gets_the_grids_own_values(tmp_path):
    grid = {"pair": [(0, 1), (2, 3)], "on": [True], "cut": [None, 2], "beta": [1, np.inf]}
    table = sweep_inline(lambda pair, on, cut, beta: repr((pair, on, cut, beta)), grid, tmp_path)
    chosen = table["values"].sel(pair="(2, 3)", on=True, cut="None", beta=1)
    assert chosen.item() == "((2, 3), True, None, 1)"


def test_a_result_keeps_its_errors_flag_axes_and_settings():
    table = sweep_inline(lambda n: curve(n), {"n": [2, 3]})
    direct = curve(3)
    assert table["values"].dims == ("n", "t2")
    assert_array_equal(table["values"].sel(n=3), direct.values)
    assert_array_equal(table["error"].sel(n=3), direct.error)
    assert_array_equal(table["t2"], 0.5 + LAGS)
    assert table["converged"].to_numpy().tolist() == [True, True]
    assert table["detector1"].item() == "z0"
    assert table["detector2"].to_numpy().tolist() == ["z1", "z2"]
    assert table["values"].attrs["quantity"] == "correlator"


def test_a_run_without_an_error_estimate_is_not_called_converged():
    def mean(dt):
        return tc.correlator(xxz(2), neel(2), ("z0", 1), method=tc.Trotter(dt=dt, cutoff=1e-8))

    table = sweep_inline(mean, {"dt": [0.5]})
    assert not table["converged"].item()
    assert np.isnan(table["error"].item())


def test_detectors_are_matched_by_name_in_a_scan_over_length():
    def profile(n):
        return tc.correlator(xxz(n), neel(n), ([f"z{i}" for i in reversed(range(n))], 0.5))

    table = sweep_inline(profile, {"n": [2, 3]})
    for n in (2, 3):
        names = [f"z{i}" for i in reversed(range(n))]
        assert_array_equal(table["values"].sel(n=n, detector1=names), profile(n).values)
    assert np.isnan(table["values"].sel(n=2, detector1="z2"))


def test_times_that_differ_between_points_become_a_coordinate_along_the_grid():
    table = sweep_inline(lambda n, t1: curve(n, t1), {"n": [2, 3], "t1": [0.1, 0.3]})
    assert table["values"].dims == ("n", "t1", "t2_index")
    assert table["t2"].dims == ("t1", "t2_index")
    assert_array_equal(table["t2"], [0.1 + LAGS, 0.3 + LAGS])
    assert_array_equal(table["values"].sel(n=2, t1=0.3), curve(2, 0.3).values)
    assert "values_t1" not in table.coords


def test_a_coordinate_that_only_shares_a_parameters_name_is_renamed():
    table = sweep_inline(lambda t1: curve(t1=2 * t1), {"t1": [0.1, 0.3]})
    assert_array_equal(table["t1"], [0.1, 0.3])
    assert_array_equal(table["values_t1"], [0.2, 0.6])


@pytest.mark.parametrize(
    "labels",
    [
        [[0.0, 0.3], [0.0, 0.1 + 0.2, 0.6]],
        [[0.0, 1e-12], [0.0, 2e-12, 1.0]],
        [[2.0, 1.0], [1.0, 2.0]],
        [[1.0, 1.0], [1.0, 2.0, 3.0]],
        [[5, 1], [2, 3]],
        [[1, 2], [0.5, 1.0, 2.0]],
        [[], [1.0, np.inf], [np.inf]],
    ],
    ids=str,
)
def test_every_value_keeps_its_own_label(labels):
    def labelled(k):
        return xr.DataArray(np.arange(len(labels[k])) + 10.0 * k, {"x": labels[k]}, ["x"])

    table = sweep_inline(labelled, {"k": range(len(labels))})
    for k, own in enumerate(labels):
        row = table["values"].sel(k=k)
        row = row[row.notnull().to_numpy()]
        assert_array_equal(np.sort(row), labelled(k))
        np.testing.assert_allclose(row["x"][np.argsort(row.to_numpy())], own, rtol=1e-14)


def test_nested_times_share_one_axis():
    table = sweep_inline(lambda count: curve(lags=np.linspace(0, 1, count)), {"count": [2, 3]})
    assert table["values"].dims == ("count", "t2")
    assert table["values"].isnull().to_numpy().tolist() == [[False, True, False], [False] * 3]


def test_arrays_of_unequal_length_are_padded_with_nan():
    table = sweep_inline(lambda n: np.arange(n), {"n": [1, 2]})
    assert_array_equal(table["values"], [[0, np.nan], [0, 1]])


def test_masked_and_complex_values_survive():
    table = sweep_inline(lambda z: np.ma.array([z, 7], mask=[0, 1]), {"z": [1, 2j]})
    assert_array_equal(table["values"], [[1, np.nan], [2j, np.nan]])


def test_entries_of_a_dict_share_only_the_axes_they_agree_on(tmp_path):
    def several(n):
        extra = xr.Dataset({"a": ("site", np.ones(n))}, {"site": range(n)})
        mean = tc.correlator(xxz(n), neel(n), ("z0", LAGS))
        return {"K": curve(n), "L": curve(n, lags=2 * LAGS), "mean": mean, "more": extra, "x": 1}

    table = sweep_inline(several, {"n": [2, 3]})
    assert table["K"].dims == table["K_error"].dims == ("n", "K_t2")
    assert_array_equal(table["L_t2"], 0.5 + 2 * LAGS)
    assert_array_equal(table["mean_t1"], LAGS)
    assert_array_equal(table["L"].sel(n=3), curve(3, lags=2 * LAGS).values)
    assert table["detector1"].item() == "z0"
    assert table["more_a"].dims == ("n", "site")
    assert table["mean_converged"].all()
    table.to_netcdf(tmp_path / "table.nc", engine="h5netcdf")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "table.nc", engine="h5netcdf"), table)


def test_an_entry_that_only_some_points_return_is_nan_elsewhere():
    table = sweep_inline(lambda n: {"a": 1} | ({"b": True} if n else {}), {"n": [0, 1]})
    assert_array_equal(table["b"], [np.nan, 1])


@pytest.mark.parametrize("odd", [[1, 2], "text"])
def test_a_point_that_does_not_fit_the_others_fails_alone(odd):
    with pytest.warns(UserWarning, match=r"at \(n=0\): it returned 'values' as"):
        table = sweep_inline(lambda n: n or odd, {"n": [0, 1, 2]})
    assert_array_equal(table["values"], [np.nan, 1, 2])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda n: None, "returned None"),
        (lambda n: {}, "empty dict"),
        (lambda n: (curve(), curve()), "errors and axes would be lost"),
        (lambda n: (1.5, "ok"), "return a number"),
        (lambda n: [[1], [1, 2]], "unequal shapes"),
        (lambda n: {"a": {"b": 1}}, "as 'a'"),
        (lambda n: {1: 1}, "must be names"),
        (lambda n: {"n": n}, "'n' twice"),
        (lambda n: {"K": curve(), "K_error": 0}, "'K_error' twice"),
    ],
)
def test_a_return_value_that_no_table_holds_is_explained(function, message):
    with pytest.raises(RuntimeError, match=message):
        sweep_inline(function, {"n": [1]})


@pytest.mark.parametrize(
    ("grid", "error", "message"),
    [
        ([{"n": 1}], TypeError, "must map names"),
        ({}, ValueError, "grid is empty"),
        ({1: [1]}, TypeError, "must be strings"),
        ({"error": [1]}, ValueError, "rename it"),
        ({"n": 3}, TypeError, r"write \[3\]"),
        ({"n": "up"}, TypeError, r"write \['up'\]"),
        ({"n": {1, 2}}, TypeError, "sorted"),
        ({"n": []}, ValueError, "is empty"),
        ({"n": [1, 1.0]}, ValueError, "2 times"),
        ({"n": [np.nan]}, ValueError, "NaN"),
        ({"n": [tc.Exact()]}, TypeError, "sweep over names"),
        ({"m": [1]}, TypeError, r"function takes \(n\)"),
        (dict.fromkeys("abcde", range(1000)), MemoryError, "fewer values"),
    ],
)
def test_a_bad_grid_is_refused_before_any_work(grid, error, message, tmp_path):
    executor = Inline()
    with pytest.raises(error, match=message):
        tc.sweep(lambda n: n, grid, store=tmp_path / "store", executor=executor)
    assert not executor.points
    assert not (tmp_path / "store").exists()


@pytest.mark.parametrize(
    "argument", [{"function": 3}, {"executor": 4}, {"executor": Inline}, {"store": True}]
)
def test_an_argument_of_the_wrong_kind_is_named(argument):
    with pytest.raises(TypeError, match=f"{next(iter(argument))} must be"):
        tc.sweep(**{"function": lambda n: n, "grid": {"n": [1]}} | argument)


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (None, False), (False, False)])
def test_the_bar_stays_out_of_logs_unless_asked_for(progress, shown, capsys):
    tc.sweep(lambda n: n, {"n": [1, 2]}, executor=Inline(), progress=progress)
    assert ("0/2" in capsys.readouterr().err) == shown


def test_points_draw_no_bars_of_their_own(monkeypatch, capsys):
    def mean(t):
        return tc.correlator(xxz(3), neel(3), ("z0", t), method=tc.Trotter())

    monkeypatch.setattr("tncorr.common.progress._DELAY_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    tc.sweep(mean, {"t": [1]}, executor=Inline(), progress=False)
    assert capsys.readouterr().err == ""
    mean(1)
    assert "forward" in capsys.readouterr().err


def test_the_table_and_the_report_print_in_cp1252(tmp_path):
    """That is the encoding of a file on Windows."""

    def point(n):
        warnings.warn(f"coarse at {n}", tc.ConvergenceWarning, stacklevel=1)
        return {"K": curve(), "ratio": 1 / n}

    with pytest.warns(Warning, match="of the sweep's 7 points") as report:
        table = sweep_inline(point, {"n": range(7)})
    with open(tmp_path / "log.txt", "w", encoding="cp1252") as file:
        print(table, table["K"], *(warning.message for warning in report), file=file)
    text = (tmp_path / "log.txt").read_text(encoding="cp1252")
    for part in ("K_error", "7 points warned", "and other messages", "ZeroDivisionError"):
        assert part in text
