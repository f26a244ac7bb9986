import runpy
from functools import partial
from pathlib import Path

import torch

from dmatorch.receivers.priors import GeometricPrior
from tests.helpers import seeded

EXPERIMENTS = Path(__file__).parents[2] / "experiments"


def test_pretraining_gives_weights_that_beat_their_start(tmp_path):
    script = runpy.run_path(str(EXPERIMENTS / "pretrain.py"))

    def loss(steps):
        path = tmp_path / f"{steps}.pt"
        flags = f"--out {path} --steps {steps} --batch-size 1 --learning-rate 0.01 --gate-links 4"
        script["main"](flags.split())
        prior = GeometricPrior((1, 1))
        prior.networks.load_state_dict(torch.load(path, weights_only=True)["state"])
        links = [script["draw_link"](2, seeded(seed)) for seed in range(5)]
        with torch.no_grad():
            return sum(script["_loss"](prior, link, 2, seeded())[1] for link in links) / 5

    assert loss(25) < loss(1) - 0.3


def test_a_fitted_gate_beats_a_closed_one_on_its_links():
    script, prior = runpy.run_path(str(EXPERIMENTS / "pretrain.py")), GeometricPrior((1, 1))
    weights = script["train_gate"](prior, 0, 40)
    facts, errors = zip(
        *(c for i in range(40) for c in script["_gate_cases"](prior, 0, i)), strict=True
    )
    owners = torch.cat([torch.full((len(rows),), index) for index, rows in enumerate(facts)])
    fitted, closed = (
        script["_gate_loss"](*verdict(torch.cat(facts)), torch.cat(errors), owners)
        for verdict in (partial(script["gate"], weights), script["_closed"])
    )
    assert fitted < closed


def test_the_geometric_prior_passes_the_published_error_on_wideband_clusters(capsys):
    with torch.random.fork_rng():
        runpy.run_path(str(EXPERIMENTS / "priors.py"))["main"](["--parts", "wide", "--frames", "1"])
    last = capsys.readouterr().out.splitlines()[-1]
    assert float(last.split("dB")[1].split()[0]) < -10
