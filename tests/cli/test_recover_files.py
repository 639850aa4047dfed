"""The files that `greedy-ops recover` reads and writes, and those that it refuses."""

import argparse
import bz2
import gzip
import lzma
import os
import pickle
import threading
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from support.recover import COUNT, K, M, N, assert_equal, command, problem, read, recover, refusal
from support.recover import files as files

from greedy_ops import nn, omp, training
from greedy_ops.cli import main

pytestmark = pytest.mark.usefixtures("files")


def save_mat73(path, arrays):
    """As MATLAB's `save -v7.3` lays a file out."""

    def split(array):
        if array.dtype.kind != "c":
            return array
        return np.rec.fromarrays([array.real, array.imag], names="real,imag")

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            if scipy.sparse.issparse(array):
                node = file.create_group(name)
                node.update(data=split(array.data), ir=np.uint64(array.indices), jc=np.uint64(array.indptr))
                node.attrs["MATLAB_sparse"] = np.uint64(array.shape[0])
            else:
                node = file.create_dataset(name, data=split(array.T), fletcher32=True, compression="gzip")
            node.attrs["MATLAB_class"] = np.bytes_("char" if array.dtype == np.uint16 else "double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_safetensors(*arguments, **options):
    import safetensors.torch  # only here, since it does not load under wine

    safetensors.torch.save_file(*arguments, **options)


def tensors(arrays):
    return {name: torch.tensor(array).contiguous() for name, array in arrays.items()}


ARCHIVES = {
    "plain.npz": lambda path, arrays: np.savez(path, **arrays),
    "compressed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v4.mat": lambda path, arrays: scipy.io.savemat(path, arrays, format="4"),
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73.mat": save_mat73,
    "zip.pt": lambda path, arrays: torch.save(tensors(arrays), path),
    "weights.safetensors": lambda path, arrays: save_safetensors(tensors(arrays), path),
    "old.pt": lambda path, arrays: torch.save(tensors(arrays), path, _use_new_zipfile_serialization=False),
}


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("name", ARCHIVES)
def test_each_format_in_rows_and_columns(name, dtype):
    A, Y = problem(np.complex64 if "safetensors" in name and dtype is np.complex128 else dtype)
    ARCHIVES[name](name, {"D": A, "rows": Y, "columns": Y.T})
    assert_equal(recover("--a-key D --y-key rows --chunk 3", f"{name} {name}"), omp(A, Y, K))
    assert_equal(recover("--a-key D --y-key columns --chunk 3", f"{name} {name}"), omp(A, Y, K).T)


@pytest.mark.parametrize("name", ARCHIVES)
def test_several_arrays_need_a_choice_but_scalars_do_not_count(name, files, capsys):
    A, Y = files
    ARCHIVES[name](name, {"D": A, "signals": Y})
    line = refusal(capsys, inputs=f"A.npy {name}")
    assert f"D {A.shape}" in line and f"signals {Y.shape}" in line and "--y-key" in line
    assert "--a-key" in refusal(capsys, inputs=f"{name} Y.npy")
    assert "no array 'Z'" in refusal(capsys, "--y-key Z", f"A.npy {name}")
    ARCHIVES[name](name, {"k": np.array([[2.0]]), "signals": Y})
    assert_equal(recover(inputs=f"A.npy {name}"), omp(A, Y, K))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<f8", ">f4", "<c8", "<i2"])
def test_npy_layouts(order, dtype, files):
    A, Y = files[0], (10 * problem(count=6)[1]).astype(dtype)
    for stored, expected in (
        (Y, omp(A, Y, K)),
        (Y.T, omp(A, Y, K).T),
        (Y[0], omp(A, Y[0], K)),
        (Y[:0], omp(A, Y[:0], K)),
        (Y.reshape(2, 3, M), omp(A, Y, K).reshape(2, 3, N)),
    ):
        np.save("Y.npy", np.array(stored, order=order))
        assert_equal(recover("--chunk 4"), expected)


def test_a_square_y_needs_the_flag(files, capsys):
    A, Y = problem(count=M)
    np.save("Y.npy", Y)
    assert "--layout rows or --layout columns" in refusal(capsys)
    assert_equal(recover("--layout rows"), omp(A, Y, K))
    assert_equal(recover("--layout columns"), omp(A, Y.T, K).T)


@pytest.mark.parametrize("name", ["C.npy", "F.npy", "v7.mat", "v73.mat"])
def test_columns_with_any_number_of_axes(name, files, capsys):
    def save(Y):
        ARCHIVES[name](name, {"Y": Y}) if name in ARCHIVES else np.save(name, np.array(Y, order=name[0]))

    def solved(Y):
        return np.moveaxis(omp(files[0], np.moveaxis(Y, 0, -1), K).numpy(), -1, 0)

    Y = np.random.default_rng(0).standard_normal((M, 3, M))
    Y[0, 1, 2] = np.nan
    save(Y[..., :4])
    assert_equal(recover("--chunk 5", f"A.npy {name}"), solved(Y[..., :4]))
    assert Path("X.npy.failed.csv").read_text() == f"signal,cause\n{1 + 2 * 3},invalid\n"
    save(Y)
    assert_equal(recover("--layout columns", f"A.npy {name}"), solved(Y))
    assert "--layout rows or --layout columns" in refusal(capsys, inputs=f"A.npy {name}")


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipys_sparse_files(form, files):
    A, Y = (array * (abs(array) > 0.1) for array in files)
    scipy.sparse.save_npz("A.npz", scipy.sparse.coo_matrix(A).asformat(form))
    for columns in (False, True):
        scipy.sparse.save_npz("Y.npz", scipy.sparse.coo_array(Y.T if columns else Y).asformat(form))
        X = recover("--chunk 3", "A.npz Y.npz")
        assert_equal(X.T if columns else X, omp(A, Y, K))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_matrix_market(symmetry, sparse):
    Z = problem(np.complex128)[0][:4, :4] * [1, 0, 1, 1]
    matrix = {"general": Z.real[:3], "symmetric": Z + Z.T, "skew-symmetric": (Z - Z.T).real}
    matrix = matrix.get(symmetry, Z + Z.conj().T)
    scipy.io.mmwrite(
        "A.mtx", scipy.sparse.coo_array(matrix) if sparse else matrix, "a note", symmetry=symmetry
    )
    assert_equal(read("A.mtx"), matrix)


def test_matrix_market_by_hand(capsys):
    start = "%%MatrixMarket matrix coordinate {} general\r\n% note\r\n\r\n2 3 2\r\n"
    for field, entries, values in (
        ("pattern", "1 3\n2 1", [1, 1]),
        ("real", "1 3 1.5D+01\n2 1 -2 ", [15, -2]),
    ):
        Path("A.mtx").write_text(start.format(field) + entries, "utf-16")
        assert read("A.mtx").tolist() == [[0, 0, values[0]], [values[1], 0, 0]]
    for entries, cause in (("1 1 2,5\n2 2 1", "'2,5'"), ("1 1 2", "declares 2"), ("0 1 2\n1 1 1", "index 0")):
        Path("A.mtx").write_text(start.format("real") + entries)
        assert cause in refusal(capsys, inputs="A.mtx Y.npy")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("array real symmetric\n2 3\n1\n2\n3", "is 2 x 3"),
        ("coordinate real skew-symmetric\n3 2 1\n2 1 5", "is 3 x 2"),
        ("coordinate real symmetric\n2 2 2\n2 1 5\n1 2 5", "both triangles"),
    ],
)
def test_matrix_market_that_belies_its_symmetry(text, cause, capsys):
    Path("A.mtx").write_text(f"%%MatrixMarket matrix {text}\n")
    assert cause in refusal(capsys, inputs="A.mtx Y.npy")


@pytest.mark.parametrize(
    "text",
    [
        "%%MatrixMarket matrix array complex general\n1 1\n1 inf",
        "%%MatrixMarket matrix coordinate complex general\n1 1 1\n1 1 1 inf",
        "# name: A\n# type: sparse complex matrix\n# nnz: 1\n# rows: 1\n# columns: 1\n1 1 (1,Inf)",
    ],
)
def test_an_infinite_imaginary_part_leaves_the_real_part(text):
    Path("A.txt").write_text(text)
    assert read("A.txt").tolist() == [[complex(1, np.inf)]]


OCTAVE = """# Created by Octave 9.2.0
# name: note
# type: string
# elements: 1
# length: 2
hi

# name: list
# type: cell
# rows: 1
# columns: 1
# name: <cell-element>
# type: scalar
3

# name: run
# type: scalar struct
# ndims: 2
 1 1
# length: 2
# name: A
# type: complex matrix
# rows: 2
# columns: 2
 (1,2) (0,0)
 (3,-1) (NA,0)

# name: S
# type: sparse matrix
# nnz: 1
# rows: 2
# columns: 3
2 3 0.5

# name: I
# type: diagonal matrix
# rows: 2
# columns: 2
1
4

# name: Y
# type: matrix
# ndims: 3
 2 1 2
 1
 2
 3
 4
"""


def test_octaves_text_format():
    Path("data.mat").write_text(OCTAVE)
    arrays = {
        "run.A": [[1 + 2j, 0], [3 - 1j, np.nan]],
        "run.S": [[0, 0, 0], [0, 0, 0.5]],
        "I": [[1, 0], [0, 4]],
        "Y": [[[1, 3]], [[2, 4]]],
    }
    for name, expected in arrays.items():
        np.testing.assert_array_equal(read("data.mat", f"--y-key {name}"), expected)
    with pytest.raises(ValueError, match="an Octave cell"):
        read("data.mat", "--y-key list")


WRITERS = ARCHIVES | {
    "Y.npy": lambda path, arrays: np.save(path, arrays["Y"]),
    "Y.mtx": lambda path, arrays: scipy.io.mmwrite(path, arrays["Y"]),
    "ascii.mat": lambda path, arrays: np.savetxt(path, arrays["Y"]),
    "sparse.npz": lambda path, arrays: scipy.sparse.save_npz(path, scipy.sparse.csr_array(arrays["Y"])),
}


def piped(content, name="pipe"):
    if not hasattr(os, "mkfifo"):
        pytest.skip("needs a named pipe in the file system")
    os.mkfifo(name)
    threading.Thread(target=Path(name).write_bytes, args=[content], daemon=True).start()
    return name


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_through_a_pipe(name, files):
    WRITERS[name](name, {"Y": files[1]})
    assert_equal(recover(inputs=f"A.npy {piped(Path(name).read_bytes())}"), omp(*files, K))


@pytest.mark.parametrize("inputs", ["/dev/stdin /dev/stdin", "/dev/stdin -"])
def test_one_standard_input_serves_two_arguments(inputs, files):
    np.savez("both.npz", A=files[0], Y=files[1])
    saved, (source, sink) = os.dup(0), os.pipe()
    os.write(sink, Path("both.npz").read_bytes())
    os.dup2(source, 0)
    os.close(sink)
    try:
        assert_equal(recover("--a-key A --y-key Y", inputs), omp(*files, K))
    finally:
        os.dup2(saved, 0)
        os.close(saved)
        os.close(source)


def test_a_net_through_a_pipe(files, capsys):
    training.save(net := nn.OMPNet(files[0], K).eval(), "net.pt")
    assert_equal(recover(f"--net {piped(Path('net.pt').read_bytes())}"), net(files[1]).detach())
    assert "error: other is" in refusal(capsys, f"--net {piped(b'x', 'other')}")


def test_a_table_is_read_whatever_its_name(files):
    np.savetxt("table.npy", files[1])
    assert_equal(read("table.npy"), files[1])


def test_compressed_files(files):
    with zipfile.ZipFile("Y.zip", "w") as archive:
        archive.writestr("Y.csv", "\n".join(",".join(map(str, y)) for y in files[1]))
    assert_equal(read("Y.zip"), files[1])
    for module in (gzip, bz2, lzma):
        Path("packed").write_bytes(module.compress(Path("Y.npy").read_bytes()))
        assert_equal(read("packed"), files[1])


@pytest.mark.parametrize("dtype", [np.int32, np.uint64, np.longdouble])
def test_large_integers_keep_their_ranking_in_every_chunk(dtype):
    np.save("A.npy", np.eye(3, dtype=np.float32))
    np.save("Y.npy", np.array([[1, 2, 3], [1 << 24, (1 << 24) + 1, 1 << 25]], dtype))
    assert recover("--chunk 1").tolist() == [[0, 2, 3], [0, (1 << 24) + 1, 1 << 25]]


def test_small_integers_take_the_matrixs_type_and_rounded_ones_get_a_warning(capsys):
    np.save("A.npy", np.eye(3, dtype=np.float32))
    np.save("Y.npy", [1, 2, 3])
    assert recover().dtype == np.float32 and "warning" not in capsys.readouterr().err
    np.save("Y.npy", [1, 2, -(1 << 53) - 1])
    assert recover().dtype == np.float64 and "float64 rounds" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["v7.mat", "v73.mat"])
def test_matlab_structs_sparse_matrices_and_text(name, files):
    A, Y = files
    sparse = scipy.sparse.csc_array(A * (abs(A) > 0.1))
    if name == "v7.mat":
        scipy.io.savemat(name, {"run": {"A": sparse}, "note": "text"})
    else:
        save_mat73(name, {"run/A": sparse, "note": np.uint16([[104, 105]])})
    for options in ("", "--a-key run.A"):
        assert_equal(recover(options, f"{name} Y.npy"), omp(sparse.toarray(), Y, K))


def test_a_sparse_matrix_of_zeros_in_version_7_3():
    save_mat73("Y.mat", {"Y": scipy.sparse.csc_array((2, 3))})
    with h5py.File("Y.mat", "r+") as file:
        del file["Y/data"], file["Y/ir"]  # MATLAB writes neither.
    assert_equal(read("Y.mat"), np.zeros((2, 3)))


def test_files_that_matlab_itself_wrote():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    if not folder.is_dir():
        pytest.skip("this SciPy ships no sample files")
    for name in ("testhdf5_7.4_GLNX86.mat", "testdouble_7.4_GLNX86.mat", "testdouble_4.2c_SOL2.mat"):
        assert_equal(read(folder / name).astype(float), [np.pi / 4 * np.arange(9)])
    assert read(folder / "some_functions.mat", "--y-key a").tolist() == [[-3.9]]


def test_safetensors_in_a_type_that_numpy_lacks(files):
    A = torch.tensor(files[0]).bfloat16()
    save_safetensors({"block.0.weight": A}, "model.bin", metadata={"format": "pt"})
    assert_equal(recover(inputs="model.bin Y.npy"), omp(A.double(), files[1], K))


def test_any_kind_of_tensor(files):
    A, Y = torch.tensor(files[0]).bfloat16(), torch.tensor(files[1]).float()
    torch.save(torch.nn.Parameter(A), "A.pt")
    torch.save({"data": [Y.to_sparse()], "epoch": 3}, "Y.pt")
    assert_equal(recover(inputs="A.pt Y.pt"), omp(A, Y, K))


@pytest.mark.parametrize("zipped", [False, True])
def test_what_lies_beside_a_tensor_does_not_matter(zipped, files):
    Y = torch.tensor(files[1])
    content = {
        "Y": Y,
        "score": [np.float64(0.5), np.int64(3), np.bool_(True), np.str_("a")],
        "small": Y.to(torch.float8_e4m3fn if zipped else torch.bfloat16),  # torch's old format has no float8.
        "array": np.asfortranarray(files[1]).astype(">f8"),
        "none": np.zeros(0),
        "objects": np.array([1, None]),
    }
    torch.save(content, "Y.pt", _use_new_zipfile_serialization=zipped)
    for key, expected in (("Y", Y), ("array", Y), ("small", content["small"].float())):
        assert_equal(recover(f"--y-key {key}", "A.npy Y.pt"), omp(files[0], expected, K))


def save_twice(path):
    with open(path, "wb") as file:
        np.save(file, [1.0])
        np.save(file, [2.0])


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("Y.pt", lambda path: torch.save([argparse.Namespace()], path), "argparse.Namespace"),
        ("Y.pt", lambda path: torch.save(torch.ones(M), path, pickle_protocol=4), "protocol 4 or 5"),
        ("Y.pt", lambda path: torch.save(torch.ones(M, device="meta"), path), "without values"),
        ("Y.npy", save_twice, "numpy.savez"),
    ],
)
def test_a_sound_file_is_not_called_damaged(name, write, cause, capsys):
    write(name)
    line = refusal(capsys, inputs=f"A.npy {name}")
    assert cause in line and "damaged" not in line


@pytest.mark.parametrize("name", ["X.mtx", "X.npz", "X.mat", "X.pt"])
@pytest.mark.filterwarnings("ignore:Sparse")
def test_sparse_output(name):
    load = {
        "X.mtx": scipy.io.mmread,
        "X.npz": scipy.sparse.load_npz,
        "X.mat": lambda path: scipy.io.loadmat(path)["x"],
        "X.pt": torch.load,
    }[name]
    for dtype, arrange in ((float, np.asarray), (complex, np.transpose), (float, lambda Y: Y[0])):
        Y = arrange(problem(dtype)[1])
        np.save("Y.npy", Y)
        assert main(command(f"-o {name} --sparse")) == 0
        sparse, expected = load(name), recover()
        stored, dense = (
            (len(sparse.values()), sparse.to_dense()) if name == "X.pt" else (sparse.nnz, sparse.toarray())
        )
        assert_equal(np.asarray(dense), expected.reshape(len(expected), -1))
        assert stored == K * Y.size // M


@pytest.mark.parametrize("name", ["X.npy", "X.npz", "X.mat", "X.pt", "X.csv", "X.mtx"])
def test_a_full_disk_is_named_and_the_run_resumes(name, files, capsys):
    """A limit on the size of a file stands in for it. Only a .npy output fails before it is converted."""
    resource = pytest.importorskip("resource")
    arguments = f"-q -o {name} -k {M} --chunk 2"
    assert main(command(arguments.replace(name, "dense.npy"))) == 0
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize("dense.npy") - (name == "X.npy"), limits[1]))
    try:
        line = refusal(capsys, arguments)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"{name}: File too large" in line and not os.path.exists(name)
    assert main(command(arguments)) == 0
    assert_equal(read(name), np.load("dense.npy"))


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".pt"])
def test_other_output_formats(suffix, files):
    np.save("Y.npy", files[1].T)
    assert main(command(f"-o out/X{suffix}")) == 0
    load = {".npz": np.load, ".mat": scipy.io.loadmat, ".pt": lambda path: {"x": torch.load(path).numpy()}}
    assert_equal(load[suffix](f"out/X{suffix}")["x"], omp(*files, K).T)
    assert os.listdir("out") == [f"X{suffix}"]


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("Y.npy", lambda path: np.save(path, np.array([Trap()]))),
        ("Y.npz", lambda path: np.savez(path, Y=np.array([Trap()]))),
        ("Y.pt", lambda path: torch.save({"Y": torch.ones(M), "trap": Trap()}, path)),
        ("Y.pt", lambda path: torch.save(Trap(), path, _use_new_zipfile_serialization=False)),
        ("Y.npy", lambda path: Path(path).write_bytes(pickle.dumps(Trap()))),
    ],
)
def test_objects_are_never_unpickled(name, write, capsys):
    write(name)
    assert "pickle" in refusal(capsys, inputs=f"A.npy {name}")
    assert not os.path.exists("sprung")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("Y.bin", bytes(range(64)), "unsupported format (binary, .bin); the formats read are .npy, .npz"),
        ("Y.npy", b"", "is empty"),
        ("Y.mtx", b"2 2 1\n1 1 5\n", "lacks the first line"),
        ("Y.mat", b"# Created by Octave 9\n", "save -v7"),
        ("Y.pt", b"version https://git-lfs", "git lfs pull"),
        ("Y.npy.gz", gzip.compress(b"x", mtime=0), "gzip"),
        ("Y.h5", b"\x89HDF\r\n\x1a\n", "no MATLAB 7.3 file"),
    ],
)
def test_other_formats_are_named(name, content, cause, capsys):
    Path(name).write_bytes(content)
    line = refusal(capsys, inputs=f"A.npy {name}")
    assert name in line and cause in line


@pytest.mark.parametrize("name", ["Y.npy", *ARCHIVES])
def test_a_file_that_was_cut_short_gets_one_line(name, files, capsys):
    if name in ARCHIVES:
        ARCHIVES[name](name, {"Y": files[1]})
    whole = Path(name).read_bytes()
    for length in (5, 100, len(whole) // 2, len(whole) - 9):
        Path(name).write_bytes(whole[:length])
        assert name in refusal(capsys, inputs=f"A.npy {name}")
    assert not list(Path().glob("X*"))


@pytest.mark.parametrize("name", ["plain.npz", "zip.pt"])
def test_a_flipped_bit_under_a_checksum_is_found(name, files, capsys):
    ARCHIVES[name](name, {"Y": files[1]})
    content = bytearray(Path(name).read_bytes())
    content[content.index(files[1][COUNT // 2].tobytes())] ^= 1
    Path(name).write_bytes(content)
    assert f"{name} is damaged" in refusal(capsys, inputs=f"A.npy {name}")


def test_a_type_code_that_crashes_scipy_gets_one_line(files, capsys):
    scipy.io.savemat("Y.mat", {"Y": files[1]})
    content = bytearray(Path("Y.mat").read_bytes())
    content[-files[1].nbytes - 8] = 0
    Path("Y.mat").write_bytes(content)
    assert "Y.mat is damaged" in refusal(capsys, inputs="A.npy Y.mat")


@pytest.mark.parametrize("columns", [False, True])
@pytest.mark.parametrize("batch", [(1 << 13,), (1 << 6, 1 << 7)])
def test_a_large_npy_is_never_held_whole(columns, batch):
    m = 1 << 9
    np.save("A.npy", np.eye(m, 2, dtype=np.float32))
    Y = np.lib.format.open_memmap("Y.npy", "w+", np.float32, (m, *batch) if columns else (*batch, m))
    last = (-1,) * len(batch)
    (Y.T if columns else Y)[last][:2] = 3, 4
    tracemalloc.start()
    try:
        X = recover()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < Y.nbytes / 4
    assert (X.T if columns else X)[last].tolist() == [3, 4] and np.count_nonzero(X) == 2
