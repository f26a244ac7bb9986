"""Sweeps of frames on a grid, and Sionna's receiver on the same samples."""

import math
from dataclasses import replace

import pytest
import torch

from dmatorch import QAM, OFDMReceiver, ResourceGrid, Scenario, Sensing
from dmatorch.evaluation import Method, Setting, sweep
from dmatorch.system import designs
from dmatorch.system.channels import IIDChannels, RecordedChannels
from tests.helpers import seeded

GRID = ResourceGrid.block(2, 4, 8)
SENSING = Sensing(designs.dft_phases(4, 4), num_chains=2)
SCENARIO = Scenario(channels=IIDChannels(4, 4), grid=GRID, constellation=QAM(16))
RECEIVER = OFDMReceiver(SENSING, GRID, 2)


def run(method, scenario=SCENARIO, **options):
    options = {"values": [10], "num_runs": 40} | options
    return sweep([method], setting=Setting(scenario=scenario), **options).rows


def test_soft_bits_are_scored_on_the_data_alone():
    def one_wrong_bit(y, F, grid, *, truth):
        llrs = 3.0 * (2 * QAM(16).bits(truth.frames.symbols) - 1)
        llrs[:, 0, 0, -1, 0] *= -1
        llrs[:, :, grid.mask] *= -1
        return replace(RECEIVER(y), llrs=llrs)

    (row,) = run(Method("fixed", one_wrong_bit, training_matrix=SENSING, oracle=True))
    share = 1 / (2 * 24 * 4)
    lost = (1 - share) * math.log2(1 + math.exp(-3)) + share * math.log2(1 + math.exp(3))
    assert (row["ber"], row["bit_information"]) == pytest.approx((share, 4 - 4 * lost), rel=1e-4)


def test_depth_can_be_swept_from_the_pilots_alone():
    def build(setting):
        return [Method("ours", OFDMReceiver(SENSING, GRID, setting.num_iterations))]

    setting = Setting(scenario=SCENARIO, snr_db=25)
    pilots, data = sweep(
        build, over="num_iterations", values=[0, 3], setting=setting, num_runs=300
    ).rows
    assert pilots["nmse_db"] - data["nmse_db"] == pytest.approx(10 * math.log10(8 / 2), abs=1)
    assert pilots["predicted_nmse_db"] == pytest.approx(pilots["nmse_db"], abs=0.3)


def test_no_two_users_get_snapshots_of_one_channel():
    H, seen = IIDChannels(4, 4).sample(21, generator=seeded()), []
    metrics = {"spy": lambda estimate, truth: seen.append(truth.frames.channel) or estimate.valid}
    source = RecordedChannels(H.repeat_interleave(3, dim=0), normalize=False)
    (row,) = run(
        Method("ours", RECEIVER, metrics=metrics), replace(SCENARIO, channels=source), batch_size=4
    )
    assert row["runs"] == 10
    assert torch.equal(torch.cat(seen).flatten(0, 1), H[:20])


@pytest.mark.parametrize(
    ("scenario", "options", "message"),
    [
        (Scenario(channels=IIDChannels(4, 4)), {}, "with grid="),
        (replace(SCENARIO, constellation=QAM(16, labels="38.211")), {}, "gives the bits of"),
        (SCENARIO, {"over": "num_symbols", "values": [4]}, "the grid fixes"),
        (SCENARIO, {"code_rate": 1}, "code rate must be"),
    ],
)
def test_what_does_not_suit_the_grid_is_named(scenario, options, message):
    with pytest.raises(ValueError, match=message):
        run(Method("ours", RECEIVER), scenario, **options)
