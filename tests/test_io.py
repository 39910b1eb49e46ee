"""Files as people save them: the same numbers, or a message that names the cause."""

import gzip
import os

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse
from truth import dense, random_sparse

from sparseopt import io

MTX = "%%MatrixMarket matrix coordinate real general\n% note\n"
MTX += "3 2 3\n1 1 1.5\n2 2 -2500.25\n3 1 1e-3\n"
MATRIX = [[1.5, 0], [0, -2500.25], [1e-3, 0]]
VECTOR = [1.5, -2500.25, 1e-3]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="file"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_encodings_and_line_ends(saved, encoding, end, pack):
    def written(text):
        return saved(pack(text.replace("\n", end).encode(encoding)))

    assert dense(io.read_matrix(written(MTX.replace("note", "été")))).tolist() == MATRIX
    assert list(io.read_vector(written("durée\n1.5\n-2500.25\n1e-3\n"))) == VECTOR


@pytest.mark.parametrize(
    "content",
    [
        MTX.upper(),
        MTX.rstrip(),
        MTX.replace("\n", "\n\n"),
        MTX.replace(".", ","),
        MTX.replace(" ", ";").replace(".", ","),
        MTX.replace(" ", ","),
        MTX.replace(" ", "\t"),
        MTX.replace("1e-3", "1.0D-03").replace("1.5", "+0.15d+1"),
        MTX.replace("real", "integer"),
        MTX.replace("1.5\n", "1.5 % first\n% more\n"),
        "My matrix\n" + MTX,
        MTX.replace("3 2 3", "3 2 4").replace("1.5", "1\n1 1 0.5"),
    ],
)
def test_matrix_market_as_typed(saved, content):
    assert dense(io.read_matrix(saved(content, "A.mtx"))).tolist() == MATRIX


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (MTX.removesuffix("3 1 1e-3\n"), "line 5: it ends after 2 entries.*cut off"),
        (MTX.removesuffix(" 1e-3\n"), "line 6: expected 3 numbers"),
        (MTX.removesuffix("3\n"), "line 6: '1e-' is not a number"),
        (MTX + "3 2 1\n", "line 7.*header is wrong"),
        (MTX.replace("1.5", "1.5 7"), "line 4: expected 3"),
        (MTX.replace("1.5", "1.5.2"), "line 4: '1.5.2'"),
        (MTX.replace("1.5", "1,500"), "line 4.*thousands"),
        (MTX.replace("2 2", "4 2"), "line 5.*out of bounds"),
        (MTX.replace("1 1", "0 1"), "line 4.*out of bounds"),
        (MTX.replace("general", "symmetric"), "line 3: a symmetric matrix cannot be 3 x 2"),
        (MTX.replace("real", "text"), "line 1: the field 'text'"),
        (MTX.partition("3 2 3")[0], "before the sizes"),
        (MTX.partition("\n")[2], "banner"),
        ("%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "both entry"),
        (gzip.compress(MTX.encode(), mtime=0)[:-12], "gzip"),
        ("", "empty"),
    ],
)
def test_broken_matrix_market(saved, content, message):
    with pytest.raises(ValueError, match=f"A.mtx: .*{message}"):
        io.read_matrix(saved(content, "A.mtx"))


@pytest.mark.parametrize("symmetry", ["symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("form", [sparse.coo_array, np.asarray])
def test_symmetries(tmp_path, symmetry, form):
    half = dense(random_sparse(6, 6, 0.5)) * (1 + 2j)
    A = half + {"symmetric": half.T, "skew-symmetric": -half.T}.get(symmetry, half.conj().T)
    scipy.io.mmwrite(tmp_path / "A.mtx", form(A), symmetry=symmetry)
    assert np.array_equal(dense(io.read_matrix(tmp_path / "A.mtx")), A)


def test_a_header_that_claims_too_much(saved, tmp_path):
    for sizes in ("3 2 9000000000000000", "9000000000000000 2 3"):
        with pytest.raises(MemoryError, match="header claims"):
            io.read_matrix(saved(MTX.replace("3 2 3", sizes) + "x" * 10**5))
    with open(tmp_path / "b.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**15,)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(MemoryError, match="header claims"):
        io.read_vector(tmp_path / "b.npy")


@pytest.mark.parametrize(
    "content",
    [
        "1.5 -2500.25 1e-3",
        "1.5,-2500.25,0.001\n",
        "1,5;-2500,25;0,001\n",
        "1,5\n-2500,25\n0,001\n",
        "y\n1,5\n-2.500,25\n0,001\n",
        "1,5;\n-2.500,25;\n;\n1,0E-3;\n",
        'Survey 2024\n""\nheight (m)\n\n1.5\n"-2,500.25"\n\n1.0D-03\n\n',
        "sep=;\n# exported\n 1.5 \n\u22122500.25\n0.1-002\n",
        ",0\n0,1.5\n1,-2500.25\n2,0.001\n",
        '"","b"\n"1",1.5\n"2",-2500.25\n"3",0.001\n',
        "\uff11\uff0e\uff15\n-2500.25\n.001\n",
        "%%MatrixMarket vector coordinate real general\n3 3\n1 1.5\n2 -2500.25\n3 .001\n",
    ],
)
def test_vectors_as_typed(saved, content):
    assert io.read_vector(saved(content)).tolist() == VECTOR


@pytest.mark.parametrize(
    "content", ["a;b\n1,5;2\n3;4,25\n", "1.5\t2\n3\t4.25", "a, b\n1.5, 2\n3, 4.25"]
)
def test_several_columns(saved, content):
    assert io.read_vector(saved(content)).tolist() == [[1.5, 2], [3, 4.25]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1;2\n3;\n", "line 2, column 2: the cell is empty"),
        (",2.5\n3,4\n", "line 1, column 1: the cell is empty"),
        ("a,b\n1.5,\n2.5,\n", "line 2, column 2: the cell is empty"),
        ('1\n""\n3\n', "line 2: the cell is empty"),
        ("1.5,2\n3.5", "line 2 has 1 cell"),
        ("y\nNA\n2\n", "line 2: 'NA' is not a number"),
        ("y\nabout 1.5\n2\n", "line 2"),
        ("1\n#DIV/0!\n2\n", "line 2: '#DIV/0!'"),
        ("1,5\n2,5\n", "line 1.*decimal comma or two"),
        ("1,234;5\n", "line 1.*decimals or thousands"),
        ("1.5;2\n2,5;3\n", "line 1 has a decimal point, but line 2"),
        ("a,b\n1,2\n3", "line 2.*decimal comma or two"),
        ("a,b\n1,05\n2,07\n", "line 2.*decimal comma or two"),
        ("1,5\n-2.500,25\n", "line 1.*decimal comma or two"),
        ("value\n1,234.5\n2,345.5\n", "line 2.*thousands"),
        ("1.5,2\n,\n3.5,4\n", "line 2: every cell is empty"),
        ("a;b\n1;2\n;\n3;4\n;\n", "line 3: every cell is empty"),
        ("$1\n2\n", "line 1.*not a number"),
        ("y\n<5\n7\n", "line 2.*not a number"),
        ("y\n", "no line that starts with a number"),
    ],
)
def test_doubtful_tables(saved, content, message):
    with pytest.raises(ValueError, match=message):
        io.read_vector(saved(content))


def test_the_decimal_mark_settles_a_doubt(saved):
    assert io.read_vector(saved("1,5\n2,5\n"), decimal=",").tolist() == [1.5, 2.5]
    assert io.read_vector(saved("1,5\n2,5\n"), decimal=".").tolist() == [[1, 5], [2, 5]]


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipy_archives(tmp_path, layout):
    sparse.save_npz(tmp_path / "A.npz", sparse.csr_array(MATRIX).asformat(layout))
    assert dense(io.read_matrix(tmp_path / "A.npz")).tolist() == MATRIX


def test_matlab_files(tmp_path):
    path, A, b = tmp_path / "p.mat", sparse.csc_array(MATRIX), np.array([VECTOR]).T
    for content in ({"Problem": {"A": A, "b": b, "name": "x", "id": 3}}, {"A": MATRIX, "b": b.T}):
        scipy.io.savemat(path, content, do_compression=True)
        matrix, side = io.read_problem(path)
        assert (
            dense(matrix).tolist() == MATRIX and list(side) == list(io.read_vector(path)) == VECTOR
        )
    scipy.io.savemat(path, {"K": A, "M": 2 * A}, format="4")
    assert dense(io.read_matrix(path, variable="K")).tolist() == MATRIX
    with pytest.raises(ValueError, match="it holds K, M"):
        io.read_matrix(path)


def test_broken_binary_files(saved, tmp_path):
    A = random_sparse(30, 20)
    sparse.save_npz(tmp_path / "A.npz", A)
    np.save(tmp_path / "A.npy", dense(A))
    scipy.io.savemat(tmp_path / "A.mat", {"A": A})
    for name in ("A.npz", "A.npy", "A.mat"):
        with pytest.raises(ValueError, match="cut off or damaged"):
            io.read_matrix(saved((tmp_path / name).read_bytes()[:-200], name))
    A.indices[3] = 10**6
    sparse.save_npz(tmp_path / "A.npz", A)
    with pytest.raises(ValueError, match="out of the range"):
        io.read_matrix(tmp_path / "A.npz")
    with pytest.raises(ValueError, match="-v7"):
        io.read_matrix(saved(b"MATLAB 7.3 MAT-file" + bytes(200)))


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    np.save(tmp_path / "b.npy", np.array([Trap()]))
    np.savez(tmp_path / "b.npz", b=np.array([Trap()]))
    for name in ("b.npy", "b.npz"):
        with pytest.raises(ValueError, match="pickled"):
            io.read_vector(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


@given(
    arrays(st.sampled_from(["f4", "f8", "c16"]), st.sampled_from([1, 5, (2, 2), (4, 3)])),
    st.sampled_from(["x.npy", "x.mtx", "X.MTX.GZ"]),
)
def test_what_is_written_reads_back_exactly(tmp_path, x, name):
    io.write_vector(tmp_path / name, x)
    assert np.array_equal(io.read_vector(tmp_path / name), x, equal_nan=True)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    io.write_vector(tmp_path / "x.npy", VECTOR)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*x\.npy"):
        io.write_vector(tmp_path / "x.npy", [0.0])
    assert os.listdir(tmp_path) == ["x.npy"] and list(np.load(tmp_path / "x.npy")) == VECTOR
