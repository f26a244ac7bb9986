import pytest

from dmatorch.training import _data


@pytest.fixture(autouse=True)
def few_examples(monkeypatch):
    """A model's examples are the costliest part of a small run."""
    monkeypatch.setattr(_data, "_EXAMPLES", 1024)
