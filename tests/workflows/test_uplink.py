from itertools import compress

import pytest
import torch

from dmatorch import QAM, OFDMReceiver, ResourceGrid, Scenario, Sensing, load_receiver, simulate
from dmatorch.analysis import ber, nmse_db
from dmatorch.cli import main
from dmatorch.evaluation import Results
from dmatorch.system import LDPCCode, designs
from dmatorch.system.channels import ClusteredChannels
from dmatorch.workflows import compare_receivers
from dmatorch.workflows._comparisons import _uplink
from dmatorch.workflows._comparisons._sionna import PilotEstimator, SionnaReceiver, detectors
from tests.helpers import seeded

SENSING = Sensing(designs.dft_phases(4, 4), num_chains=2, element_noise=0.5)


def scenario(grid, **options):
    channels, m = ClusteredChannels((2, 2), num_subcarriers=6), torch.ones(4) + 0j
    return Scenario(channels=channels, waveguide=m, grid=grid, constellation=QAM(4), **options)


@pytest.mark.parametrize(
    "grid",
    [ResourceGrid.block(2, 6, 5), ResourceGrid.comb(2, 6, 5, pilot_symbols=[1], guard=(1, 0))],
)
def test_sionnas_estimator_is_as_good_as_the_joint_lmmse_estimate(grid):
    pytest.importorskip("sionna")
    link = scenario(grid, power_spread_db=6)
    G = link.draw(2000, generator=seeded()).effective_channel
    frames = link.draw(300, generator=seeded(1))
    y, noise = simulate(frames, SENSING, 0, generator=seeded(2))
    receiver = SionnaReceiver(link, PilotEstimator(link, SENSING, G), "LMMSE")
    found = receiver(y, noise_variance=noise).effective_channel

    # The linear estimate from all the pilots' samples, by regression.
    many = link.draw(20_000, generator=seeded(3))
    samples = simulate(many, SENSING, 0, generator=seeded(4)).y[:, grid.mask].flatten(1)
    weights = torch.linalg.lstsq(samples, many.effective_channel.flatten(1)).solution
    best = (y[:, grid.mask].flatten(1) @ weights).reshape(found.shape)
    truth = frames.effective_channel
    assert float(nmse_db(found, truth)) == pytest.approx(float(nmse_db(best, truth)), abs=0.25)


@pytest.mark.parametrize("offset", [0, 0.02])
def test_every_detector_gives_our_labels_bits_also_under_an_offset(offset):
    pytest.importorskip("sionna")
    grid = ResourceGrid.block(2, 6, 8, pilot_symbols=[0, 1, 6, 7], in_turn=True)
    link = scenario(grid, max_frequency_offset=offset)
    estimator = PilotEstimator(link, SENSING, link.draw(500, generator=seeded()).effective_channel)
    frames = link.draw(10, generator=seeded(1))
    y, noise = simulate(frames, SENSING, 35, generator=seeded(2))
    for name in detectors(link):
        llrs = SionnaReceiver(link, estimator, name)(y, noise_variance=noise).llrs
        assert ber(llrs, frames.symbols, QAM(4), grid).mean() < 0.01, name


@pytest.mark.parametrize("detector", ["MMSE-PIC", "ML"])
def test_sionnas_iterations_gain_information(detector):
    pytest.importorskip("sionna")
    link = scenario(ResourceGrid.block(2, 6))
    code = LDPCCode(link.grid, QAM(4))
    estimator = PilotEstimator(link, SENSING, link.draw(500, generator=seeded()).effective_channel)
    frames = link.draw(40, generator=seeded(1))
    frames = frames._replace(symbols=code.fill(frames.symbols))
    y, noise = simulate(frames, SENSING, 1, generator=seeded(2))
    once, iterated = (
        ber(receiver(y, noise_variance=noise).llrs, frames.symbols, QAM(4), link.grid).mean()
        for receiver in (
            SionnaReceiver(link, estimator, "ML" if detector == "ML" else "LMMSE"),
            SionnaReceiver(link, estimator, detector, decoder=code),
        )
    )
    assert iterated < 0.9 * once


def test_pilots_that_cannot_show_the_offsets_are_named(monkeypatch):
    monkeypatch.setattr(_uplink, "find_spec", lambda name: None)
    receiver = OFDMReceiver(SENSING, ResourceGrid.block(2, 6, 5), 1, frequency_offset=True)
    options = {"snr_db": [10], "num_runs": 4, "max_frequency_offset": 0.01}
    result = compare_receivers(receiver=receiver, **options)
    assert "cannot show a frequency offset" in result.summary
    assert not any("pilots alone" in name for name in result.results.methods)


def test_an_uplink_by_flags_gives_block_errors_that_the_true_channel_bounds(tmp_path, capsys):
    pytest.importorskip("sionna")
    flags = "--users 2 --chains 2 --shape 2 2 --qam 4 --snr -9 -3 3 9 --runs 24 --steps 5 --quiet"
    assert main(["compare", "--out", str(tmp_path), *flags.split()]) == 0
    results = Results.from_csv(tmp_path / "results.csv")
    oracle, *others = (results.column("bit_information", x) for x in reversed(results.methods))
    plain = ["decoder" not in name for name in reversed(results.methods[:-1])]
    assert all(oracle.mean() > other.mean() for other in compress(others, plain))
    ours = "OFDM receiver x4, no prior"
    assert results.column("bler", f"{ours}, decoder").sum() < results.column("bler", ours).sum()
    assert sum("decoder in turn" in name for name in results.methods) == 1
    rates = results.column("bler", "Sionna, LMMSE detector")
    assert rates[0] > 0.5 > 0.1 > rates[-1]
    printed = capsys.readouterr().out
    assert "Nominal SNR for a BLER of 10%" in printed
    assert f"The plot is {tmp_path / 'bler.png'}" in printed
    assert load_receiver(tmp_path / "receiver.pt").grid == ResourceGrid.block(2, 8)
    assert (tmp_path / "bler.png").exists()


def test_without_sionna_the_rest_is_compared(monkeypatch):
    monkeypatch.setattr(_uplink, "find_spec", lambda name: None)
    receiver = OFDMReceiver(SENSING, ResourceGrid.block(2, 6, 5), 1)
    result = compare_receivers(receiver=receiver, snr_db=[10], num_runs=20)
    assert "Left out Sionna's receiver, and coded BLER" in result.summary
    assert set(result.figures) == {"nmse", "ber", "predicted"}


def test_the_snr_for_a_tenth_is_interpolated_in_the_logarithm():
    rates = {"ours": [1, 0.01], "other": [0.2, 0.05], "never": [1, 0.5]}
    rows = [
        {"method": name, "snr_db": level, "runs": 1000, "seconds": 1e-3}
        | dict.fromkeys(("bler", "bler_low", "bler_high"), rate)
        for name, own in rates.items()
        for level, rate in zip((0, 4), own, strict=True)
    ]
    rows[2]["bler"] = 0.1 * 2 ** (1 / 3)
    lines = _uplink.thresholds(Results("snr_db", rows), "ours").splitlines()
    assert [line.split()[1] for line in lines[2:5]] == ["2.0", "1.0", "above"]
    assert lines[5:] == ["'other' needs 1.0 dB less SNR than 'ours'."]
