"""Files in the layouts of instruments and lab software. The numbers are made up."""

import sys

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr

import tncorr as tc

BINS, DT = 24, 2e-6
K, T = np.arange(BINS), DT * np.arange(BINS)
SHOTS = np.random.default_rng(0).integers(-900, 900, (BINS, 2, BINS)) / 1000
X, Y = ONE = SHOTS[0]
IQ = "I", "Q"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "record"


def assert_reads(path, data=ONE, labels=IQ, **options):
    record = tc.read_record(path, **options)
    assert (record.names, record.dt) == (labels, pytest.approx(DT))
    np.testing.assert_allclose(record.data, np.reshape(data, (-1, len(labels), BINS)), atol=1e-12)


def write_text(path, head, row):
    rows = (row.format(k=k, t=t, x=x, y=y) for k, t, x, y in zip(K, T, X, Y, strict=True))
    path.write_text("\n".join([*head, *rows]))


LABVIEW = ["Channels\t2\t\t", "Time\t09:41:07\t09:41:07\t", "Y_Unit_Label\tVolts\tVolts\t"]
LABVIEW += [
    "X_Dimension\tTime\tTime\t",
    "Delta_X\t2.0E-6\t2.0E-6\t",
    "***End_of_Header***",
    "X_Value\tI\tQ\tComment",
]
TIMED, UNTIMED = "{t:e},{x:.4f},{y:.4f}", "{x:.4f},{y:.4f}"
TABLES = {
    "a comment below the header": (["# time,I,Q", "# cold, second run"], TIMED),
    "a remark below the header": (["time,I,Q", "cold"], TIMED),
    "short and long names": (
        ["# time_set,I,Q", '# "Time","In phase","Out of phase"', "# 24"],
        TIMED,
    ),
    "units and remarks": (["dt = 2e-6", "I,Q", "V,V", "port 1,port 2"], UNTIMED),
    "a time known by its row of units": (["Model,X1", "Source,I,Q", "Second,Volt,Volt"], TIMED),
    "a time known by its own unit": (["delay (s),I,Q"], TIMED),
    "a rate in the preamble": (["# Sample rate: 5e5 Hz", "I,Q"], UNTIMED),
    "a step beside the header": (
        ["X,I,Q,Start,Increment,", "Sequence,Volt,Volt,0,2e-06"],
        "{k}," + UNTIMED,
    ),
    "a time for each channel": (["time,I,time,Q"], "{t:e},{x:.4f},{t:e},{y:.4f}"),
    "a sample count beside the time": (["sample,time,I,Q"], "{k}," + TIMED),
    "LabVIEW": (LABVIEW, TIMED.replace(",", "\t")),
    "LabVIEW without times": (LABVIEW, "\t" + UNTIMED.replace(",", "\t")),
}


@pytest.mark.parametrize(("head", "row"), TABLES.values(), ids=TABLES)
def test_a_header_is_found_and_names_then_select(path, head, row):
    write_text(path, head, row)
    assert_reads(path)
    assert_reads(path, ONE[::-1], ("Q", "I"), names=["Q", "I"])
    assert_reads(path, ONE, ("a", "b"), names=["a", "b"])
    for names in (["I", "Qq"], ["q", "i"]):
        with pytest.raises(ValueError, match="does not fit"):
            tc.read_record(path, names=names)


@pytest.mark.parametrize("settings", [4, 18])
def test_settings_beside_the_samples(path, settings):
    side = [
        "Record Length,24",
        "Sample Interval,2e-06",
        "Source,CH1",
        *["Pt Fmt,Y"] * (settings - 3),
    ]
    rows = zip(side + [","] * BINS, T, X, strict=False)
    path.write_text("\n".join(f"{left},,{t:.9f},{x:.4f}," for left, t, x in rows))
    assert_reads(path, X, ("CH1",))


def test_a_stated_step_may_be_given_in_another_unit_only(path):
    write_text(path, ["Sample Interval,2e-6", "I,Q"], UNTIMED)
    assert tc.read_record(path, dt=2).dt == 2
    with pytest.raises(ValueError, match="contradicts"):
        tc.read_record(path, dt=1e-6)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_axes_packing_and_fill_values(path, engine):
    table = xr.Dataset(
        {name: (("time", "shot"), SHOTS[:, k].T) for k, name in enumerate(IQ)},
        {"time": T, "shot": K},
    )
    packed = {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 0.25, "_FillValue": -32768}
    table.to_netcdf(path, engine=engine, encoding={"I": packed})
    assert_reads(path, SHOTS)
    table.to_dataarray("channel").to_netcdf(path, engine=engine)
    assert_reads(path, SHOTS[:, ::-1], ("Q", "I"), names=["Q", "I"])
    table.where(table.shot != 3).to_netcdf(path, engine=engine, encoding={"I": packed})
    with pytest.raises(ValueError, match="'I' holds the fill value"):
        tc.read_record(path)


@pytest.mark.parametrize("version", ["4", "5"])
def test_matlab(path, version):
    scipy.io.savemat(
        path, {"t": T[:, None], "I": SHOTS[:3, 0].T, "Q": SHOTS[:3, 1].T}, False, version
    )
    assert_reads(path, SHOTS[:3])


def test_a_matlab_structure(path):
    scipy.io.savemat(
        path, {"run": {"I": X, "Q": Y, "fs": 1 / DT, "note": "cold", "gain": 3}}, False
    )
    assert_reads(path)


def test_matlab_7_3_stores_its_axes_in_reverse(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in [
            ("I", SHOTS[:, 0].T),
            ("Q", SHOTS[:, 1].T),
            ("dt", [[DT]]),
            ("note", [[99], [100]]),
        ]:
            file[name] = values
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if name == "note" else "double")
    assert_reads(path, SHOTS)


@pytest.mark.parametrize("keys", [("YInc", "YOrg", "XInc"), ("scale", "offset", "sample_interval")])
def test_hdf5_scales_and_steps(path, keys):
    with h5py.File(path, "w") as file:
        file["calibration"] = np.ones(5)
        for name, values in zip(IQ, ONE, strict=True):
            file[f"{name} channel/{name}"] = np.rint((values - 0.5) / 1e-3).astype("i2")
            file[f"{name} channel"].attrs.update(zip(keys, (1e-3, 0.5, DT), strict=True))
    assert_reads(path)


def test_the_scale_of_the_signals_leaves_times_and_volts_alone(path):
    with h5py.File(path, "w") as file:
        file["t"], file["I"], file["Q"] = K, np.rint(1000 * X).astype("i2"), Y
        file.attrs["YInc"] = 1e-3
    record = tc.read_record(path)
    assert record.dt == 1
    np.testing.assert_allclose(record.data[0], ONE)


def test_hdf5_tables_and_traces(path):
    with h5py.File(path, "w") as file:
        file["run/table"] = np.rec.fromarrays([T, X, Y], names="time,I,Q")
    assert_reads(path)
    with h5py.File(path, "w") as file:
        file["Data/Data"], file["Traces/Time stamp"] = K.reshape(-1, 1, 1), 0.4 * K
        for name, values in zip(IQ, SHOTS.transpose(1, 2, 0), strict=True):
            file[f"Traces/{name}"], file[f"Traces/{name}_t0dt"] = values[:, None], [[0, DT]]
    assert_reads(path, SHOTS)


def test_hdf5_links_are_followed(path):
    with h5py.File(other := path.with_name("other.h5"), "w") as file:
        file["raw"] = Y
    with h5py.File(path, "w") as file:
        file["adc/0"], file["loop"], file.attrs["dt"] = X, h5py.SoftLink("/"), DT
        file["I"], file["Q"] = h5py.SoftLink("/adc/0"), h5py.ExternalLink(other.name, "raw")
    assert_reads(path, names=IQ)
    assert_reads(path, Y, ("Q",), names="Q")
    other.unlink()
    with pytest.raises(ValueError, match="link 'Q' leads nowhere"):
        tc.read_record(path, names="Q")


def test_large_integers_of_twelve_bits_keep_their_sign(path):
    kind = h5py.h5t.STD_I16LE.copy()
    kind.set_precision(12)
    with h5py.File(path, "w") as file:
        h5py.h5d.create(file.id, b"x", kind, h5py.h5s.create_simple((2**23,)))
        file["x"][:] = np.full(2**23, -5)
    assert (tc.read_record(path, dt=1).data == -5).all()


def write_tdms(path):
    from nptdms import ChannelObject, TdmsWriter

    with TdmsWriter(str(path)) as writer:
        timing = {"wf_increment": DT, "wf_start_offset": 0.0}
        writer.write_segment(
            [ChannelObject("Run", *pair, timing) for pair in zip(IQ, ONE, strict=True)]
        )


def write_workbook(path):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(["Notes on the run"])
    sheet = book.create_sheet()
    for row in [[None, "time", *IQ], *np.column_stack([K, T, X, Y]).tolist()]:
        sheet.append(row)
    book.save(path)


@pytest.mark.parametrize(
    ("write", "module"), [(write_tdms, "nptdms"), (write_workbook, "openpyxl")]
)
def test_formats_behind_an_extra(path, write, module, monkeypatch):
    write(path)
    assert_reads(path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"pip install .*files"):
        tc.read_record(path)


def test_a_sheet_may_hold_notes_and_numbers_as_text(path):
    import openpyxl

    book = openpyxl.Workbook()
    for row in [["gain", 3], ["bias", 0.2], ["temperature", 4]]:
        book.active.append(row)
    sheet = book.create_sheet()
    for row in [["time", *IQ, "note"], *([t, str(x), y, "cold"] for t, x, y in np.c_[T, X, Y])]:
        sheet.append(row)
    book.save(path)
    assert_reads(path)


def test_a_classic_netcdf_file_that_is_cut_short_is_called_damaged(path):
    xr.Dataset({"I": ("time", X)}, {"time": T}).to_netcdf(path, engine="scipy")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="damaged"):
        tc.read_record(path)


def savez(path, **arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def test_a_complex_array_is_two_detectors(path):
    savez(path, signal=SHOTS[:, 0] + 1j * SHOTS[:, 1], t=T)
    assert_reads(path, SHOTS, names=IQ)
    with pytest.raises(ValueError, match="real and imaginary"):
        tc.read_record(path, names=["a", "b", "c"])


@pytest.mark.parametrize(
    ("arrays", "names", "message"),
    [
        ({"bias": np.linspace(1, -1, BINS), "I": X}, None, "'bias' falls steadily"),
        ({"I": ONE}, ["I", "Qq"], "Qq"),
        ({"data": SHOTS, "names": IQ}, ["q", "i"], "does not fit"),
        ({"n": np.abs(X).cumsum()}, "n", "tags=True"),
        ({"data": [T, X]}, IQ, "rises steadily"),
    ],
)
def test_ambiguous_arrays_are_refused(path, arrays, names, message):
    savez(path, **arrays)
    with pytest.raises(ValueError, match=message):
        tc.read_record(path, DT, names)


@pytest.mark.parametrize(
    "write", [write_tdms, write_workbook, lambda path: savez(path, I=SHOTS[:, 0])]
)
def test_damage_gets_a_message(path, write):
    write(path)
    whole = path.read_bytes()
    for damaged in [
        whole[:-20],
        *[whole[:70] + bytes(200) + whole[270:]] * whole.startswith(b"PK"),
    ]:
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"damaged|cut short"):
            tc.read_record(path, DT, "I")


def test_time_tags(path):
    times, channels = np.array([0.05, 0.12, 0.13, 0.3, 0.55]), np.array([4, 4, 10, 4, 10])
    counts, rows = (
        np.array([[1, 1, 0, 1, 0, 0], [0, 1, 0, 0, 0, 1]]),
        zip(channels, times, strict=True),
    )
    table = "channel,time_tag\n" + "".join(f"{c},{t}\n" for c, t in rows)
    for write, names in [
        (lambda: path.write_text(table), ("4", "10")),
        (lambda: savez(path, tags=times, detector=channels), ("4", "10")),
        (lambda: savez(path, a=times[channels == 4], b=times[channels == 10]), ("a", "b")),
    ]:
        write()
        record = tc.read_record(path, 0.1, tags=True)
        assert record.names == names
        np.testing.assert_allclose(record.data[0], counts / 0.1)
    path.write_text(table)
    with pytest.raises(ValueError, match="tags=True"):
        tc.read_record(path, 0.1)
    with pytest.raises(MemoryError, match="file's unit of time"):
        tc.read_record(path, 1e-15, tags=True)


@pytest.mark.parametrize(
    "data", [np.arange(24, dtype=">i2").reshape(1, 1, -1), SHOTS[:, :, ::2], SHOTS > 0]
)
def test_a_saved_record_comes_back_whole(path, data):
    record = tc.Record(data, 1 / 3, ["time", "é/$"][: data.shape[1]])
    record.save(path)
    again = tc.read_record(path)
    assert (again.dt, again.names, again.data.dtype) == (record.dt, record.names, data.dtype)
    assert np.array_equal(again.data, data)


def test_a_saved_record_keeps_its_stats_and_its_format(path):
    model = tc.Model(1, detectors={"z": tc.Homodyne(tc.Z(0))})
    (record := tc.simulate(model, tc.product_state("0"), 1, 1, method=tc.Trotter())).save(path)
    assert tc.read_record(path).stats == record.stats != {}
    with h5py.File(path, "r+") as file:
        assert (list(file), file.attrs["tncorr_record_format"], file.attrs["dt"]) == (
            ["data"],
            1,
            1,
        )
        file.attrs["tncorr_record_format"] = 2
    with pytest.raises(ValueError, match="newer format"):
        tc.read_record(path)


def test_estimate_takes_a_filter_for_its_legs():
    record, wide = tc.Record(SHOTS, 1, IQ), tc.Boxcar(3)
    data = tc.estimate(record, [("I", 3), ("Q", 9, tc.Boxcar(1))], filter=wide)
    assert data.values == pytest.approx((SHOTS[:, 0, :3].mean(axis=1) * SHOTS[:, 1, 8]).mean())
