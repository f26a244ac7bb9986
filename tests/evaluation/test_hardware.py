"""Sweeps through a Sensing or a DMA, known to the receiver or not."""

import math

import pytest
import torch

from dmatorch import DMAParafacReceiver, Scenario, als, closed_form
from dmatorch.evaluation import Method, Setting, sweep
from dmatorch.system import Sensing, designs
from dmatorch.system.channels import IIDChannels
from dmatorch.system.hardware import DMA
from tests.helpers import seeded

F = designs.dft_phases(8, 4)
PILOTS = torch.ones(5, dtype=torch.complex64)
SMALL = Setting(scenario=Scenario(channels=IIDChannels(3, 4), num_symbols=5), num_states=8)
WIDE = DMA((2, 2), frequencies=[27.7e9, 28e9, 28.3e9], quality_factor=50, coupling=(0.3, 0.5))


def run(*methods, **options):
    return sweep(methods, **{"setting": SMALL, "values": [20], "num_runs": 1000} | options).rows


@pytest.mark.parametrize(
    "sensing",
    [
        Sensing(
            designs.random_phases(8, 4, batch_shape=(3,), generator=seeded()), per_subcarrier=True
        ),
        Sensing(F, num_chains=2),
        Sensing(F, num_chains=2, chain_noise=0.2, element_noise=1.0),
    ],
)
def test_a_sensing_gives_the_error_of_weighted_least_squares_and_predicts_it(sensing):
    (row,) = run(Method("ml", closed_form, training_matrix=sensing, pilots=PILOTS))
    A = sensing.matrix.expand(3, -1, -1)
    share = sensing.chain_noise + sensing.element_noise * A.abs().square().sum(-1, keepdim=True)
    gain = torch.linalg.inv(A.mH @ (A / share)).diagonal(dim1=1, dim2=2).real.sum()
    noise = 4 / sensing.num_chains / 2 / 100
    expected = 10 * math.log10(noise * gain / 5 / 11)  # E[1 / ‖G‖²] is 1 / (KN − 1).
    assert row["nmse_db"] == pytest.approx(expected, abs=0.2)
    assert row["predicted_nmse_db"] == pytest.approx(expected, abs=0.2)
    assert row["states_sent"] == 8


def test_als_predicts_nothing():
    assert "predicted_nmse_db" not in run(Method("als", als, training_matrix=F), num_runs=5)[0]


def test_every_way_to_name_the_array_gives_the_same_frames():
    rows = run(
        Method("layer", DMAParafacReceiver(F, rank_one=True, dma=WIDE)),
        Method("dma", closed_form, training_matrix=F, dma=WIDE),
        Method("sensing", closed_form, training_matrix=WIDE(F)),
        num_runs=50,
    )
    assert [row["nmse_db"] for row in rows] == pytest.approx([rows[0]["nmse_db"]] * 3, abs=0.01)


def test_a_receiver_is_not_told_what_the_frames_went_through():
    turned = Method("turned", closed_form, training_matrix=F, sent_through=1.1 * F)
    layer = DMAParafacReceiver(F, rank_one=True, dma=WIDE.ideal())
    scaled, ignored, random, known = run(
        turned,
        Method("ignored", layer, sent_through=WIDE),
        Method("random", layer, training_matrix="random", sent_through=WIDE),
        Method("known", layer, training_matrix="random", dma=WIDE),
        values=[60],
        num_runs=50,
    )
    assert scaled["nmse_db"] == pytest.approx(-20, abs=0.01)
    assert min(ignored["nmse_db"], random["nmse_db"]) > -10
    assert known["nmse_db"] < -50


def test_a_random_f_stays_within_the_elements_limits():
    dma, seen = DMA((2, 2), bits=2), []

    def spy(y, sensing, pilots):
        seen.append(sensing.weights)
        return closed_form(y, sensing, pilots)

    run(Method("spy", spy, training_matrix="random", dma=dma), num_runs=20)
    assert (seen[0][..., None] - dma.table).abs().amin(-1).max() < 1e-6
    assert len(dma.states(seen[0]).unique(dim=0)) == 20


def test_the_default_device_changes_nothing():
    methods = (
        Method("random", als, training_matrix="random"),
        Method("layer", DMAParafacReceiver(F)),
    )
    expected = [row["nmse_db"] for row in run(*methods, num_runs=10)]
    with torch.device("meta"):
        assert [row["nmse_db"] for row in run(*methods, num_runs=10)] == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"training_matrix": F.expand(3, -1, -1)}, "per_subcarrier=True"),
        ({"training_matrix": Sensing(F), "dma": WIDE}, "a Sensing already"),
        ({"training_matrix": "random", "sent_through": F}, "fixed weights"),
        ({"training_matrix": "random", "num_states": 10**9}, "too large"),
    ],
)
def test_a_method_that_cannot_be_sent_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Method("bad", closed_form, **options)
