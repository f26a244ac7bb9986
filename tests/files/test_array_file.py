import io
import pickle
import struct
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import torch
from scipy.io import loadmat, savemat
from scipy.sparse import eye

from dmatorch.files import ArrayFile, read_array

Y = (np.arange(120).reshape(5, 2, 3, 4) * (1 - 2j)).astype(np.complex64)
MAT73_HEADER = b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM"


def save_mat73(path, variables):
    """Write the HDF5 layout of MATLAB: axes reversed, complex numbers as pairs of fields."""

    def put(group, name, value):
        if isinstance(value, dict):
            child = group.create_group(name)
            for field, item in value.items():
                put(child, field, item)
        elif isinstance(value, str):
            group[name] = np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None]
            group[name].attrs["MATLAB_class"] = np.bytes_("char")
        elif np.iscomplexobj(value):
            pair = [("real", value.real.dtype), ("imag", value.real.dtype)]
            group.create_dataset(name, data=value.T.copy().view(pair), compression="gzip")
        else:
            group[name] = np.atleast_2d(value).T

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as stream:
        stream.write(MAT73_HEADER)


SAVERS = {
    "npy": lambda path, variables: np.save(path, *variables.values()),
    "npz": lambda path, variables: np.savez(path, **variables),
    "deflated.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "v6.mat": savemat,
    "v7.mat": lambda path, variables: savemat(path, variables, do_compression=True),
    "v73.mat": save_mat73,
}
MAT = [kind for kind in SAVERS if kind.endswith("mat")]


@pytest.fixture
def save(tmp_path):
    def save(kind, **variables):
        SAVERS[kind](tmp_path / f"file.{kind}", variables)
        return tmp_path / f"file.{kind}"

    return save


def element(order, kind, data):
    if len(data) <= 4 and data:
        return struct.pack(f"{order}I", len(data) << 16 | kind) + data.ljust(4, b"\0")
    return struct.pack(f"{order}II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(order, name, flags, shape, parts):
    header = [(6, struct.pack(f"{order}II", flags, 0)), (5, struct.pack(f"{order}2i", *shape))]
    body = b"".join(element(order, *part) for part in [*header, (1, name), *parts])
    return element(order, 14, body)


@pytest.mark.parametrize("kind", SAVERS)
@pytest.mark.parametrize("axes", ["BKTP", "KTPB", "TBPK"])
def test_slices_in_any_axis_order(save, kind, axes):
    stored = Y.transpose(["BKTP".index(letter) for letter in axes])
    with ArrayFile(save(kind, Y=stored)) as file:
        assert list(file.shapes.values()) == [stored.shape]
        np.testing.assert_array_equal(file.read(), stored)
        frames = file.frames(("y",), axes=axes)
        assert (len(frames), frames.shape) == (5, Y.shape)
        for part in (slice(1, 3), slice(4, 9), slice(3, 3), slice(None)):
            torch.testing.assert_close(frames[part], torch.from_numpy(Y[part]), rtol=0, atol=0)


def test_repeated_and_absent_frame_axes(save):
    with ArrayFile(save("npz", Y=Y, one=Y[0])) as file:
        joined = Y.transpose(0, 2, 3, 1).reshape(15, 4, 2)
        np.testing.assert_array_equal(file.frames("Y", axes="BNBK", order="BKN")[4:8], joined[4:8])
        np.testing.assert_array_equal(file.frames("one", axes="ktp")[:], Y[:1])
        with pytest.raises(ValueError, match=r"\(2, 3, 4\), which does not fit the axes BKTP"):
            file.frames("one", axes="BKTP")
        with pytest.raises(ValueError, match="only B may repeat"):
            file.frames("Y", axes="BKKP")


@pytest.mark.parametrize("kind", ["npy", "npz", "deflated.npz", "v73.mat"])
def test_a_slice_does_not_load_the_whole_array(save, kind):
    large = np.zeros((1000, 8, 10, 32), np.complex64)
    path = save(kind, Y=large)
    tracemalloc.start()
    try:
        with ArrayFile(path) as file:
            assert file.frames(axes="BKTP")[500:510].shape == (10, 8, 10, 32)
        assert tracemalloc.get_traced_memory()[1] < large.nbytes / 3
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", MAT)
def test_structs_text_vectors_and_dropped_axes(save, kind):
    run = {"Y": Y[0], "meta": {"note": "héllo", "gain": 2.5}, "pilots": np.array([[1.0], [2.0]])}
    with ArrayFile(save(kind, run=run, F=np.array([[1, -2, 3]], np.int16))) as file:
        assert file.find("missing", "RUN.y") == file.find("y") == "run.Y"
        assert file.read_text("run.meta.note") == "héllo"
        assert file.read("gain", ndim=0).tolist() == 2.5
        assert file.read("pilots", ndim=1).tolist() == [1, 2]
        torch.testing.assert_close(file.read("f", ndim=1), torch.tensor([1, -2, 3]))
        assert file.read("Y", ndim=4).shape == (2, 3, 4, 1)
        np.testing.assert_array_equal(file.frames("Y", axes="KTPB")[:], Y[:1])
        with pytest.raises(ValueError, match="expected a row or a column"):
            file.read("Y", ndim=1)
        with pytest.raises(ValueError, match="holds text"):
            file.read("note")


@pytest.mark.parametrize("kind", ["npy", "npz", "deflated.npz"])
def test_foreign_byte_order_and_fortran_order(save, kind):
    path = save(kind, Y=np.asfortranarray(Y.astype(">c16")))
    torch.testing.assert_close(read_array(path), torch.from_numpy(Y).to(torch.complex128))


@pytest.mark.parametrize(("order", "mark"), [("<", b"\0\1IM"), (">", b"\1\0MI")])
def test_mat_in_either_byte_order_with_narrow_storage(tmp_path, order, mark):
    parts = [(2, bytes([1, 2, 3, 4])), (3, struct.pack(f"{order}4h", -300, 0, 0, 5))]
    header, F = b"MATLAB 5.0".ljust(124) + mark, matrix(order, b"F", 0x806, (2, 2), parts)
    path = tmp_path / "f.mat"
    path.write_bytes(header + F)
    assert read_array(path).tolist() == loadmat(path)["F"].tolist() == [[1 - 300j, 3], [2, 4 + 5j]]
    assert read_array(path).dtype == torch.complex128

    # MATLAB stores whole doubles in bytes.
    path.write_bytes(header + matrix(order, b"m", 6, (1, 2), [(2, bytes([1, 200]))]))
    torch.testing.assert_close(read_array(path), torch.tensor([[1, 200]], dtype=torch.float64))


def test_names_are_never_guessed(save):
    with ArrayFile(save("npz", ab=[1], AB=[2, 3])) as file:
        assert file.read("AB").tolist() == [2, 3]
        with pytest.raises(ValueError, match="could be ab or AB"):
            file.read("Ab")
        with pytest.raises(ValueError, match="name the variable"):
            file.read()
        with pytest.raises(ValueError, match=r"no variable 'F'; it holds ab \(1,\), AB \(2,\)"):
            file.read(("F",))
    with pytest.raises(ValueError, match="closed"):
        file.read("ab")
    with pytest.raises(ValueError, match="no variable 'F'"):
        read_array(save("npz", Y=Y), "F")


def test_unreadable_variables_do_not_block_the_others(save):
    with ArrayFile(save("v7.mat", c=np.array([1, "a"], object), s=eye(2), Y=Y)) as file:
        np.testing.assert_array_equal(file.read(), Y)
        for name, cause in (("c", "cell array"), ("s", "sparse")):
            with pytest.raises(ValueError, match=cause):
                file.read(name)


@pytest.mark.parametrize("kind", ["npy", "npz"])
def test_objects_are_never_unpickled(save, kind):
    with pytest.raises(ValueError, match="never unpickled"):
        read_array(save(kind, Y=np.array([{}], object)))


def test_size_limit_is_checked_from_headers(tmp_path):
    def header(frames):
        stream = io.BytesIO()
        fields = {"descr": "<c16", "fortran_order": False, "shape": (frames, 8, 10, 32)}
        np.lib.format.write_array_header_1_0(stream, fields)
        return stream.getvalue()

    (tmp_path / "a.npy").write_bytes(header(10**6))
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("Y.npy", header(10**6))
        archive.writestr("real_use.npy", header(10**5))
    save_mat73(tmp_path / "a.mat", {})
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        file.create_dataset("Y", (10**6, 10**6), "f8", chunks=(8, 8))
    for name in ("a.npy", "a.npz", "a.mat"):
        with pytest.raises(ValueError, match="over the limit of 16 GiB"):
            read_array(tmp_path / name, ("Y",))
    with ArrayFile(tmp_path / "a.npz") as file:
        assert len(file.frames("real_use", axes="BKTP")) == 10**5


@pytest.mark.parametrize("kind", SAVERS)
def test_truncated_files(save, kind):
    path = save(kind, Y=Y)
    whole = path.read_bytes()
    for length in (20, 100, 140, len(whole) // 2, len(whole) - 9):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=rf"file\.{kind}: .*truncated"):
            read_array(path)


@pytest.mark.parametrize("kind", ["npz", "deflated.npz", "v7.mat"])
def test_checksums_are_verified(save, kind):
    path = save(kind, Y=np.random.default_rng(0).random((100, 100)))
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(ValueError, match="corrupt"), ArrayFile(path) as file:
        file.frames(axes="BK")[:1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"# Created by Octave 10.3.0\n# name: F\n# type: matrix\n 1 2\n", "text format.*-v7"),
        (pickle.dumps([1.0]), "pickle"),
        (b"\x89HDF\r\n\x1a\n", "plain HDF5"),
        (bytes(range(1, 200)), "nor a text table"),
    ],
)
def test_other_formats_are_named(tmp_path, content, cause):
    (tmp_path / "f.mat").write_bytes(content)
    with pytest.raises(ValueError, match=f"f.mat: .*{cause}"):
        ArrayFile(tmp_path / "f.mat")


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(FileNotFoundError, match="no such file"):
        ArrayFile(tmp_path / "none.npy")
    with pytest.raises(IsADirectoryError, match="directory"):
        ArrayFile(tmp_path)
