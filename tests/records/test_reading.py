"""Files as instruments, spreadsheets and scripts save them."""

import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest

import tncorr as tc

TABLE = "time,x,m\n0.1,1.5,-2\n0.2,0.25,3e-1\n0.3,-4,7.125\n"
BODY = TABLE.partition("\n")[2]
VALUES = [[[1.5, 0.25, -4], [-2, 0.3, 7.125]]]
SHOTS = np.arange(24, dtype=np.int16).reshape(3, 2, 4)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "record.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return tc.read_record(path, **options)

    return read


FORMS = {
    "comma": TABLE,
    "comma and space": TABLE.replace(",", ", "),
    "semicolon": TABLE.replace(",", ";"),
    "tab": TABLE.replace(",", "\t"),
    "spaces": TABLE.replace(",", "   ").replace("time", "  t (µs)"),
    "decimal comma": TABLE.replace(",", ";").replace(".", ","),
    "decimal comma and tab": TABLE.replace(",", "\t").replace(".", ","),
    "decimal comma and space": TABLE.replace(",", " ").replace(".", ","),
    "quoted decimal comma": 'time,x,m\n"0,1","1,5",-2\n"0,2","0,25","0,3"\n"0,3",-4,"7,125"\n',
    "byte-order mark": TABLE.encode("utf-8-sig"),
    "utf-16": TABLE.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": TABLE.encode("utf-16-be"),
    "code page in a title": ("Mesure à 4 K\n" + TABLE).encode("cp1252"),
    "old mac": TABLE.replace("\n", "\r"),
    "titles": "Run 7\nSample rate,10\n\n# cold\n" + TABLE,
    "blank lines": TABLE.replace("\n", "\n\n") + ",,\n",
    "trailing separator": TABLE.replace("\n", ",\n"),
    "units": "time,x,m\n(s),V,-\n" + BODY,
    "commented header": "# " + TABLE,
    "notes": TABLE.replace("\n", ",ok\n"),
    "empty column": TABLE.replace(",", ",,"),
    "pandas index": "\n".join(
        f"{index},{line}" for index, line in zip(["", 0, 1, 2], TABLE.split(), strict=True)
    ),
    "unicode minus": TABLE.replace("-", "−"),
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_forms_of_one_table(read, content):
    record = read(content)
    assert (record.data.tolist(), record.dt, record.names) == (VALUES, 0.1, ("x", "m"))


def test_names_select_or_relabel(read):
    assert read(TABLE, names=["m"]).data.tolist() == [VALUES[0][1:]]
    assert read(TABLE, names=["m", "x"]).data.tolist() == [VALUES[0][::-1]]
    for content in (TABLE, BODY):
        record = read(content, names=["a", "b"])
        assert (record.data.tolist(), record.dt, record.names) == (VALUES, 0.1, ("a", "b"))


def test_the_header_or_the_user_settles_a_comma(read):
    assert read("x\n1,5\n2,25\n", dt=1).data.tolist() == [[[1.5, 2.25]]]
    assert read("x,m\n1,5\n2,25\n", dt=1).data.tolist() == [[[1, 2], [5, 25]]]
    assert read("1,5\n2,25\n", dt=1, names="x", decimal=",").data.tolist() == [[[1.5, 2.25]]]
    assert read("x;m\n1,234;5\n", dt=1, decimal=",").data.tolist() == [[[1.234], [5]]]
    assert read("x\tm\n1.234\t5.678\n", dt=1).data.tolist() == [[[1.234], [5.678]]]


def test_rounded_times_are_even(read):
    record = read("t,x\n" + "".join(f"{k / 30:.3f},1\n" for k in range(3000)))
    assert record.dt == pytest.approx(1 / 30, rel=1e-5)


def test_a_shifted_clock_is_reported(read):
    with pytest.warns(UserWarning, match="times start at -2"):
        assert read("t,x\n-2,1\n-1,3\n0,2\n").dt == 1


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (TABLE.replace("0.25", ""), {}, "line 3, column 2 is empty"),
        (TABLE.replace("1.5", "NaN"), {}, "line 2, column 2 holds NaN"),
        (TABLE.replace("1.5", "1e999"), {}, "line 2, column 2 holds 1e999"),
        (TABLE.replace("0.25", "high"), {}, "line 3, column 2 holds 'high'"),
        (TABLE.replace("1.5", "high"), {}, "line 2 is neither"),
        (TABLE.replace(",-2", ","), {}, "line 2"),
        (TABLE + "0.4,1\n", {}, "line 5 has 2 values"),
        ("# note\n\n" + TABLE + "0.5,1,1\n0.6,1,1\n", {}, "line 7: the time column is uneven"),
        (TABLE + "0.43,1,1\n0.5,1,1\n", {}, "line 5: the time column is uneven"),
        (TABLE + BODY, {}, "line 5: the time column is uneven"),
        ("x,m\n1.5,2\n,\n3,4\n", {"dt": 1}, "line 3 has only empty cells"),
        ("x\n1.5\n#N/A\n3\n", {"dt": 1}, "line 3, column 1 holds #N/A"),
        ("1,5\n2,25\n", {"dt": 1, "names": "x"}, "line 1: 1,5 is ambiguous"),
        ("x;m\n12;7\n1,234;5\n", {"dt": 1}, "line 3: 1,234 is ambiguous"),
        ("x\tm\n12\t7\n1.234\t5\n", {"dt": 1}, "line 3: 1.234 is ambiguous"),
        ("x;m\n1,5;2,5\n2.5;1\n", {"dt": 1}, "line 3, column 1"),
        ("n,x\n" + "".join(f"{k},0.5\n" for k in range(9)), {"dt": 1}, "rises steadily"),
        ("t,x,x\n1,2,3\n2,3,4\n", {}, "no two the same"),
        ("t,é\n1,2.5\n2,3\n".encode("cp1252"), {}, "not in UTF-8"),
        (TABLE, {"dt": 0.2}, "contradicts"),
        (TABLE, {"names": ["m", "y"]}, "does not fit"),
        (BODY, {"dt": 0.1}, "pass names"),
        ("x\n1\n2\n", {}, "pass dt"),
        ("", {}, "empty"),
        (pickle.dumps([1.0]), {}, "pickle"),
    ],
)
def test_faults_are_named(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for key, array in arrays.items():
            if key in ("dt", "names"):
                file.attrs[key] = array
            else:
                file[f"run/{key}"] = array


@pytest.mark.parametrize("write", [np.savez, np.savez_compressed, write_hdf5])
@pytest.mark.parametrize(
    "arrays",
    [
        {"data": SHOTS, "dt": np.float32(0.1), "names": ["a", "b"]},
        {"a": SHOTS[:, 0], "b": SHOTS[:, 1], "time": 0.1 * np.arange(4)},
    ],
    ids=["one array", "one for each detector"],
)
def test_archives(tmp_path, write, arrays):
    write(path := tmp_path / "record.npz", **arrays)
    record = tc.read_record(path)
    assert (record.data.tolist(), record.dt, record.names) == (SHOTS.tolist(), 0.1, ("a", "b"))
    assert np.array_equal(tc.read_record(path, names=["b", "a"]).data, SHOTS[:, ::-1])


def test_npy(tmp_path):
    np.save(tmp_path / "record.npy", SHOTS)
    assert np.array_equal(tc.read_record(tmp_path / "record.npy", 0.1, ["a", "b"]).data, SHOTS)


def test_a_large_hdf5_dataset_is_mapped(tmp_path):
    samples = np.arange(2**22, dtype=">i4")
    write_hdf5(tmp_path / "record.h5", x=samples, dt=2)
    record = tc.read_record(tmp_path / "record.h5")
    assert isinstance(record.data.base.base, np.memmap)
    assert np.array_equal(record.data[0, 0], samples)


@pytest.mark.parametrize(("save", "name"), [(np.save, "objects.npy"), (np.savez, "objects.npz")])
def test_objects_are_not_unpickled(tmp_path, save, name):
    save(tmp_path / name, np.array([{"x": 1}]))
    with pytest.raises(ValueError, match="never unpickled"):
        tc.read_record(tmp_path / name, 1, "x")


@pytest.mark.parametrize("write", [np.savez, write_hdf5])
def test_a_truncated_archive_is_named(tmp_path, write):
    write(path := tmp_path / "record.npz", data=SHOTS)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="damaged"):
        tc.read_record(path, 1, ["a", "b"])


def test_a_record_file_of_format_1_opens():
    record = tc.read_record(Path(__file__).with_name("format_1.h5"))
    assert (record.dt, record.names, record.data.dtype) == (1 / 3, ("x", "é"), np.int16)
    np.testing.assert_array_equal(record.data, SHOTS)
    assert record.stats == {
        "step": 0.125,
        "cutoff": 0.001,
        "bond_dimension": 4,
        "discarded_weight": 2e-6,
    }


def test_a_first_row_with_a_note_is_not_skipped_as_a_title(read):
    with pytest.raises(ValueError, match="line 2 is neither a header nor a row of 2 numbers"):
        read("x,m,note\n1.5,-2,laser on\n0.25,0.3,\n-4,7.125,\n1,2,\n", dt=0.1)


@pytest.mark.parametrize(
    "table",
    [
        'x,m,note\n1.5,-2,\n2,3,\n1,0.5,\n4,1,"off, at last"\n',
        "x\tm\tnote\n15e-1\t-2\tat 1,234 Hz\n2\t3\t\n1\t5e-1\t\n4\t1\toff\n",
    ],
)
def test_a_comma_in_a_note_is_no_decimal_mark(read, table):
    np.testing.assert_array_equal(read(table, dt=0.1).data, [[[1.5, 2, 1, 4], [-2, 3, 0.5, 1]]])
