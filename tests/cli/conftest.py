from types import SimpleNamespace

import numpy as np
import pytest
from scipy.io import savemat

from dmatorch.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs `dmatorch estimate` on c.mat, which it first writes if it is given variables."""
    monkeypatch.chdir(tmp_path)

    def run(flags="", status=0, **variables):
        if variables:
            savemat("c.mat", {name: np.asarray(value) for name, value in variables.items()})
        found = main(f"estimate c.mat --out r.npz --quiet {flags}".split())
        out, err = capsys.readouterr()
        assert found == status, err
        return SimpleNamespace(out=out, err=err, result=None if status else dict(np.load("r.npz")))

    return run
