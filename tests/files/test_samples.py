"""Samples come out of a file with the values that went in, or not at all."""

import bz2
import gzip
import io
import lzma

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from decentorch.errors import InputError
from decentorch.files import read_samples
from decentorch.tools import memory

X = [[1.5, -2.0], [0.25, 1234.5], [0.0, 4.0]]
Y = [1.0, -1.0, 1.0]
BARE = "1.5,-2,1\n0.25,1234.5,0\n0,4,1\n"
NAMED = "größe,b,y\n" + BARE
SPARSE = "+1 1:1.5 2:-2\n-1 1:0.25 2:1234.5\n+1 2:4\n"


def saved(*arrays, **named):
    stream = io.BytesIO()
    np.savez(stream, *arrays, **named)
    return stream.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_samples(tmp_path / "data", **options)

    return read


SAME = {
    "bare": (BARE, {}),
    "header": (NAMED, {}),
    "mark before a number": (BARE.encode("utf-8-sig"), {}),
    **{name: (NAMED.encode(name), {}) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp850")},
    "named code page": (("x,b,класс\n" + BARE).encode("cp1251"), {"label": "класс", "encoding": "cp1251"}),
    **{packer.__name__: (packer.compress(NAMED.encode()), {}) for packer in (gzip, bz2, lzma)},
    "title": ("Run 3,,\n,,\n" + NAMED, {}),
    "title as wide as the table": ("My run 3\n" + NAMED.replace(",", "  "), {}),
    "comments": ("# a\n1.5,-2,1 # b\n\n% c\n0.25,1234.5,0\r0,4,1", {}),
    "declared separator": ("sep=|\n" + BARE.replace(",", "|"), {}),
    "empty columns at the sides": (",1.5,-2,1,\n,0.25,1234.5,0,\n,0,4,1,\n", {}),
    "thousands": ("1,5;-2;1\n0,25;1.234,5;0\n0;4;1\n", {}),
    "quoted commas": ('"1,5",-2,1\n"0,25","1 234,5",0\n0,4,1\n', {}),
    "pandas index": (",a,b,y\n7,1.5,-2,1\n3,0.25,1234.5,0\n9,0,4,1\n", {}),
    "pandas defaults": (",0,1,2\n0,1.5,-2,1\n1,0.25,1234.5,0\n2,0,4,1\n", {}),
    "numbers as names": ("0,1,2\n" + BARE, {"header": True}),
    **{
        f"label {label!r}": ("Y,a,b\nyes,1.5,-2\nNo,0.25,1234.5\nYES,0,4\n", {"label": label})
        for label in ("Y", "y", 1, "1", "-3")
    },
    "libsvm": (SPARSE, {}),
    "libsvm packed": (bz2.compress(("My data\n" + SPARSE).encode("utf-16")), {}),
    "libsvm words": (SPARSE.replace("+1", "spam").replace("-1", "ham"), {}),
    "libsvm commas": (SPARSE.replace(".", ","), {"decimal": ","}),
    "npz": (saved(X=X, y=[2, 1, 2], weights=[1, 1, 1]), {}),
    "npz unnamed": (saved(X, [True, False, True]), {}),
    "npz label": (saved(X=X, y=[0, 0, 1], kind=[b"b", b"a", b"b"]), {"label": "kind"}),
    "npz table": (saved(np.column_stack([Y, X])), {"label": "1"}),
}


@pytest.mark.parametrize(("content", "options"), SAME.values(), ids=SAME)
def test_every_form_gives_the_same_samples(read, content, options):
    features, targets = read(content, **options)
    assert features.dtype == targets.dtype == np.float64
    assert csr_array(features).toarray().tolist() == X
    assert targets.tolist() == Y


REFUSED = [
    ("", {}, "empty"),
    ("a,b,y\n", {}, "line 1: .* no row of numbers"),
    ("1\n0\n", {}, "no features"),
    (bytes(range(256)), {}, "not text"),
    (gzip.compress(BARE.encode())[:-9], {}, "cut short"),
    (bz2.compress(BARE.encode())[:-9], {}, "cut short"),
    (NAMED.encode("cp1252"), {"encoding": "utf-8"}, "line 1: .*xf6.*--encoding"),
    (BARE, {"encoding": "klingon"}, "no known encoding"),
    (BARE, {"decimal": ";"}, "--decimal"),
    ("1,x,1\n" + BARE, {}, "line 1: in column 2, 'x' is not a number"),
    ("x,z,1\n" + BARE, {}, "line 1: .*--header"),
    ("a,b,y\nx,z,1\n" + BARE, {"header": True}, "line 2: in column 'a', 'x'"),
    ("x,z,no\n1,2,no\n3,4,yes\n5,6,no\n", {}, "line 1: in column 1, 'x'"),
    ("NA,NA,NA\n" + BARE, {}, "line 1: .*missing"),
    ("#N/A,2,1\n" + BARE, {}, "line 1: .*'#N/A' is a missing"),
    ("1,1\n" + BARE, {}, "line 1: .*2 values where other rows have 3"),
    (NAMED + "\n1,,0\n", {}, "line 6: in column 'b', '' is a missing"),
    (BARE + "1,1e999,0\n", {}, "line 4: .*not finite"),
    (BARE + "1,2,nan\n", {}, "line 4: the label 'nan' is a missing"),
    (BARE + "1,2,7\n", {}, "line 4: .*two classes.*'7'.*--loss squares"),
    ("1,a\n2,b\n", {"classes": False}, "line 1: the label 'a' is not a number"),
    ("1,да\n2,нет\n".encode("koi8-r"), {}, "code page.*--encoding"),
    ("0,1,2\n" + BARE, {}, "line 1: .*--header or --no-header"),
    (NAMED, {"header": False}, "line 1: .*--no-header"),
    ("a,b,y\n1,5,2,5,1\n3,5,4,5,0\n", {}, "line 1: .*3 names for 5 columns"),
    ("1,.5,0\n2,.7,1\n3,.1,0\n4,.2,1\n", {}, "row numbers.*--no-header"),
    ("1.234;0\n7;1\n", {}, "line 1: '1.234' may be .*--decimal"),
    ("0,5;0\n0.5;1\n", {}, "line 2: .*'0.5' lacks the decimal mark"),
    (NAMED, {"label": "z"}, "no column 'z'.*größe, b, y"),
    (BARE, {"label": 0}, "from 1 to 3"),
    ("0,1,2\n" + BARE, {"header": True, "label": "2"}, "more than one column"),
    (SPARSE + "# c\n-1 2:1 1:1\n" + SPARSE, {}, "line 5: '-1 2:1 1:1' is not LIBSVM"),
    (SPARSE + "-1 1:nan\n" + SPARSE, {}, "line 4: nan is not finite"),
    (SPARSE, {"label": "y"}, "Leave out --label"),
    (saved(X=X, y=Y)[:-30], {}, "cut short"),
    (saved(X=X, y=np.array(Y, dtype=object)), {}, "Python objects"),
    (saved(X=X, y=[0, 1]), {}, "one label for each row"),
    (saved(X=X, a=Y, b=Y), {}, r"--label.*a \(3,\)"),
    (saved(X=[[1, 2], [3, np.nan]], y=[0, 1]), {}, "row 2, column 2, nan"),
]


@pytest.mark.parametrize(("content", "options", "message"), REFUSED, ids=[case[2] for case in REFUSED])
def test_doubt_is_refused_with_its_place(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(("decimal", "value"), [(".", 1.234), (",", 1234)])
def test_decimal_settles_a_lone_separator(read, decimal, value):
    features, targets = read("1.234;1.234\n7;8\n", decimal=decimal, classes=False)
    assert features[:, 0].tolist() == [value, 7]
    assert targets.tolist() == [value, 8]


@pytest.mark.parametrize("pair", ["0 1", "-1 +1", "1 2", "9 10", "no Yes", "False True", "bénin malin"])
def test_classes_do_not_depend_on_row_order(read, pair):
    low, high = pair.split()
    assert read(f"5,{low}\n6,{high}\n".encode("cp1252")).targets.tolist() == [-1, 1]
    assert read(f"5,{high}\n6,{low}\n").targets.tolist() == [1, -1]


def test_libsvm_stays_sparse_and_keeps_empty_samples(read):
    features, targets = read("-1\n1 1:2\n-1 1000000000:3\n")
    assert isinstance(features, csr_array)
    assert features.shape == (3, 10**9)
    assert (features.data.tolist(), targets.tolist()) == ([2, 3], [-1, 1, -1])


def test_a_folder_or_a_missing_file_is_named(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(InputError, match=f"{path.name}: .*path of a file"):
            read_samples(path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_too_large_for_memory_is_refused(read, monkeypatch, pack):
    monkeypatch.setattr(memory, "available", lambda: 100_000)
    with pytest.raises(InputError, match="needs about"):
        read(pack(BARE.encode() * 10_000))


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(
    rows=st.integers(2, 5).flatmap(
        lambda width: st.lists(
            st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=width, max_size=width),
            min_size=1,
            max_size=8,
        )
    ),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\n\n", "\n# note\n"]),
    title=st.booleans(),
    header=st.booleans(),
)
def test_round_trip(tmp_path_factory, rows, marks, encoding, end, title, header):
    separator, decimal = marks
    lines = ["Résumé"] * title + [separator.join("äbcde"[: len(rows[0])])] * header
    lines += [separator.join(f"{value:.17e}".replace(".", decimal) for value in row) for row in rows]
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    path.write_bytes(end.join(lines).encode(encoding))
    assert np.column_stack(read_samples(path, classes=False)).tolist() == rows
