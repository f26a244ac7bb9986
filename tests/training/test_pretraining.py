"""The run that makes GeometricPrior's weights."""

import torch

from dmatorch.cli import main
from dmatorch.receivers.priors import GeometricPrior
from dmatorch.training._pretraining import _loss
from dmatorch.training._pretraining_links import draw_link
from tests.helpers import seeded


def test_the_preset_makes_the_same_weights_twice_and_they_beat_the_start(tmp_path):
    def run(folder, steps):
        options = ["--pretraining.num_steps", str(steps), "--pretraining.batch_size", "1"]
        options += ["--pretraining.learning_rate", "0.01", "--trainer.default_root_dir"]
        main(["fit", "--config", "geometric", *options, str(tmp_path / folder)])
        return torch.load(tmp_path / folder / "geometric.pt", weights_only=True)["state"]

    start, again, trained = run("a", 1), run("b", 1), run("b", 25)
    kept = torch.load(tmp_path / "b" / "geometric_earlier_1.pt", weights_only=True)["state"]
    assert all(torch.equal(kept[name], again[name]) for name in again)
    assert all(torch.equal(start[name], again[name]) for name in start)

    def loss(state):
        total, prior = 0, GeometricPrior((1, 1))
        prior.networks.load_state_dict(state)
        for seed in range(5):
            link = draw_link(2, seeded(seed))
            prior._set_array(link.shape, link.spacing, link.waveguide)
            total += _loss(prior, link, 2, seeded(seed))[1]
        return total / 5

    with torch.no_grad():
        assert loss(trained) < loss(start) - 0.3


def test_the_links_are_of_every_kind():
    links = [draw_link(1, seeded(seed)) for seed in range(120)]
    shares = [link.sensing.num_samples / link.sensing.num_elements for link in links]
    assert min(shares) < 1 / 12
    assert max(shares) >= 2
    assert any(link.sensing.num_chains > 1 for link in links)
    assert any(link.sensing.per_subcarrier for link in links)
    assert len({link.shape for link in links}) > 30
