import csv

import numpy as np
import pytest
import torch
from scipy.io import loadmat

from dmatorch._core.paths import atomic_path, check_output_path
from dmatorch.files import ArrayFile, write_arrays
from dmatorch.files._writers import write_csv


@pytest.mark.parametrize(("suffix", "peer"), [(".npz", np.load), (".mat", loadmat)])
def test_arrays_read_back(tmp_path, suffix, peer):
    generator = torch.Generator().manual_seed(0)
    G = torch.randn(3, 2, 1, dtype=torch.complex64, generator=generator).requires_grad_().conj()
    values = {"G": G, "valid": torch.tensor([True, False]), "count": 7, "file": "é=1", "none": ""}
    path = tmp_path / "new" / f"result{suffix}"
    write_arrays(path, values)
    np.testing.assert_array_equal(peer(path)["G"], G.numpy(force=True))
    with ArrayFile(path) as file:
        torch.testing.assert_close(file.read("G", ndim=3), G, rtol=0, atol=0)
        torch.testing.assert_close(file.read("valid", ndim=1), values["valid"])
        assert file.read("count", ndim=0).item() == 7
        assert (file.read_text("file"), file.read_text("none")) == ("é=1", "")


@pytest.mark.parametrize("suffix", [".npy", ".csv"])
def test_one_vector_reads_back(tmp_path, suffix):
    write_arrays(tmp_path / f"m{suffix}", {"m": [1 - 2j, 1e-30j]})
    with ArrayFile(tmp_path / f"m{suffix}") as file:
        assert file.read(ndim=1).tolist() == [1 - 2j, 1e-30j]


@pytest.mark.parametrize(
    ("name", "values", "cause"),
    [
        ("a.txt", {"a": 1}, "must end in"),
        ("a.npz", {}, "no variables"),
        ("a.npz", {"a": {}}, "not an array of numbers"),
        ("a.npy", {"a": 1, "b": 2}, "holds one array"),
        ("a.mat", {"_a": 1}, "not a MATLAB name"),
        ("a.csv", {"a": np.ones((2, 2, 2))}, "vector or a matrix"),
    ],
)
def test_refusals_write_nothing(tmp_path, name, values, cause):
    with pytest.raises(ValueError, match=cause):
        write_arrays(tmp_path / name, values)
    assert not list(tmp_path.iterdir())


def test_text_in_a_csv_stays_text(tmp_path):
    write_csv(tmp_path / "t.csv", ["=1+1", "b"], [["-1.5", None], [" @a,b", -1 + 2j]])
    rows = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))
    assert rows == [["'=1+1", "b"], ["-1.5", ""], ["' @a,b", "-1.0+2.0j"]]


def test_an_interrupted_write_leaves_the_earlier_file(tmp_path):
    def rows():
        yield [1]
        raise KeyboardInterrupt

    path = tmp_path / "t.csv"
    path.write_text("earlier")
    with pytest.raises(KeyboardInterrupt):
        write_csv(path, None, rows())
    assert (path.read_text(), list(tmp_path.iterdir())) == ("earlier", [path])


def test_atomic_path_writes_through_a_link_when_the_block_ends(tmp_path):
    target, link = tmp_path / "a.txt", tmp_path / "link.txt"
    target.write_text("earlier")
    link.symlink_to(target)
    with atomic_path(link) as temporary:
        temporary.write_text("later")
        assert (temporary.suffix, target.read_text()) == (".txt", "earlier")
    assert (link.is_symlink(), target.read_text()) == (True, "later")


def test_output_paths_are_checked_early(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(IsADirectoryError):
        check_output_path(tmp_path)
    with pytest.raises(NotADirectoryError):
        check_output_path(tmp_path / "file" / "a.npz")
