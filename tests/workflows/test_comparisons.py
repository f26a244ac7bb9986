import copy
from dataclasses import replace

import pytest
import torch
from matplotlib.figure import Figure

from dmatorch import PSK, DMAParafacReceiver, load_receiver, waveguide_response
from dmatorch.receivers.priors import PathPrior, SOMPPrior
from dmatorch.system import ArcBeamformer, Sensing, designs
from dmatorch.system.channels import ClusteredChannels
from dmatorch.system.hardware import DMA
from dmatorch.workflows import compare_receivers
from dmatorch.workflows._comparisons import _baselines, _bench, _options
from tests.helpers import examples, make_layer, seeded

QUICK = {"snr_db": [20], "num_steps": 1, "num_runs": 20}
WIDE = {"frequencies": [27.7e9, 28e9, 28.3e9], "quality_factor": 50}


@pytest.fixture(autouse=True)
def random_starts(monkeypatch):
    """Designing F takes longest, and has tests of its own."""
    monkeypatch.setattr(_bench, "design_beamformer", lambda *_, **__: None)


@pytest.fixture(scope="module")
def comparison():
    """Without figures, which take longest to write."""
    return replace(compare_receivers(examples()[:100], **QUICK), figures={})


def test_tensors_go_in_and_nothing_is_written_or_changed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    receiver = make_layer("layer")
    before = copy.deepcopy(receiver.state_dict())
    with torch.device("meta"):
        result = compare_receivers(examples()[:100], receiver=receiver, **QUICK)
    assert result.receiver is receiver
    assert receiver.training
    torch.testing.assert_close(receiver.state_dict(), before)
    assert result.results.rows[0]["runs"] == 20
    assert result.results.table() in result.details
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["receiver.pt", "results.csv", "summary.txt"])
def test_a_file_is_replaced_only_when_asked(tmp_path, comparison, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(ValueError, match=f"{name} in .* would be overwritten"):
        comparison.save(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    comparison.save(tmp_path, overwrite=True)
    F = load_receiver(tmp_path / "receiver.pt").training_matrix
    assert torch.equal(F, comparison.receiver.training_matrix)


def test_a_figure_of_earlier_results_does_not_stay(tmp_path, comparison):
    (tmp_path / "ber.png").write_text("mine")
    replace(comparison, figures={"bler": Figure()}).save(tmp_path)
    comparison.save(tmp_path, overwrite=True)
    assert [path.name for path in tmp_path.glob("*.png")] == ["ber.png"]


def test_a_large_baseline_is_left_out_by_name_unless_it_is_asked_for(monkeypatch):
    monkeypatch.setattr(_baselines, "_LARGEST", 0)
    options = {"receiver": make_layer("gaussian", P=2), "waveguide": "random"} | QUICK
    assert "Left out LMMSE" in compare_receivers(examples()[:100], **options).summary
    named = compare_receivers(examples()[:100], baselines=["gaussian"], **options)
    assert "LMMSE, tuned F, P=2" in named.results.methods


def test_a_saved_receiver_is_tested_on_the_link_of_its_training():
    link = {"shape": (1, 4), "spacing": (0.5, 0.3), "carrier_frequency": 10e9, "phase_error": 0.2}
    link |= {"num_subcarriers": 3, "num_symbols": 5, "num_pilots": 2, "qam_order": 4}
    first = compare_receivers("clustered", **link, **QUICK)
    again = compare_receivers(receiver=first.receiver, **QUICK)
    for column in ("nmse_db", "ser"):
        assert [x[column] for x in again.results.rows] == [x[column] for x in first.results.rows]
    assert "another link" not in again.summary
    other = compare_receivers(receiver=first.receiver, num_symbols=20, **QUICK)
    assert "trained on another link: T = 5" in other.summary


def test_a_receiver_for_psk_is_sent_its_own_points():
    def compared(order):
        receiver = DMAParafacReceiver(designs.dft_phases(8, 4), constellation=PSK(order))
        return compare_receivers(receiver=receiver, **QUICK | {"snr_db": [0]})

    few, many = compared(2), compared(32)
    assert "32-PSK" in many.summary
    assert few.results.column("ser", "closed form, saved F") < 0.02
    assert many.results.column("ser", "closed form, saved F") > 0.3


@pytest.mark.parametrize("in_receiver", [False, True])
def test_a_wrapped_prior_brings_its_array_and_another_is_refused(in_receiver):
    m = waveguide_response((1, 4), pitch=0.003)
    prior = torch.nn.Sequential(SOMPPrior((1, 4), spacing=(0.5, 0.3), waveguide=m))

    def bench(**frames):
        if in_receiver:
            receiver = DMAParafacReceiver(designs.dft_phases(8, 4), prior=prior)
            return _bench.Bench(_options.Options.from_keywords(frames | {"receiver": receiver}))
        return _bench.Bench(_options.Options.from_keywords(frames | {"prior": prior}))

    assert (bench().dma.shape, bench().dma.spacing) == ((1, 4), (0.5, 0.3))
    torch.testing.assert_close(bench().scenario.waveguide, m)
    for name, other in (("shape", (2, 2)), ("spacing", 0.5)):
        with pytest.raises(ValueError, match=f"prior is for an array of {name}"):
            bench(**{name: other})


def test_a_prior_of_no_stated_carrier_is_tested_at_that_of_the_channels():
    receiver = DMAParafacReceiver(designs.dft_phases(8, 4), prior=SOMPPrior((2, 2)))
    channels = ClusteredChannels((2, 2), carrier_frequency=10e9)
    bench = _bench.Bench(
        _options.Options.from_keywords({"channels": channels, "receiver": receiver})
    )
    assert bench.dma.carrier_frequency == 10e9


@pytest.mark.parametrize("other", [{"prior": "sbl"}, {"num_users": 2}, {"dma": DMA((2, 2))}])
def test_the_papers_step_is_refused_where_it_would_not_be_used(other):
    with pytest.raises(ValueError, match="the paper's step"):
        compare_receivers(rank_one=False, **other, **QUICK)


def test_decisions_are_given_to_the_closed_form_too():
    methods = compare_receivers(receiver=make_layer("layer, decisions"), **QUICK).results.methods
    assert "closed form with decisions, saved F" in methods


def test_the_random_matrix_keeps_to_the_receivers_elements():
    def error(highest):
        beamformer = ArcBeamformer(8, 4, arc=(0, highest), generator=seeded())
        results = compare_receivers(receiver=DMAParafacReceiver(beamformer), **QUICK).results
        return results.column("nmse_db", "closed form, random F")

    assert error(0.5) > error(6.0) + 10


def test_near_sources_get_the_path_prior_and_its_baselines(monkeypatch):
    monkeypatch.setattr(_baselines, "_ITERATIONS", (2, 4))
    dma = DMA((1, 32), frequencies=[27e9, 28e9, 29e9])
    options = {"baselines": ["sbl", "polarsomp"], "num_validation_frames": 2, "batch_size": 2}
    result = compare_receivers(dma=dma, distance=(0.3, 1), **options, **QUICK)
    assert isinstance(result.receiver.prior, PathPrior)
    names = [name.partition(" x")[0] for name in result.results.methods[:3]]
    assert names == ["learned receiver, P=4", "SBL with squint", "polar-domain SOMP"]
    assert "Sources 0.3 to 1" in result.summary


def test_a_wideband_receiver_is_compared_without_the_papers_als():
    receiver = DMAParafacReceiver(designs.dft_phases(8, 4), rank_one=True, dma=DMA((2, 2), **WIDE))
    result = compare_receivers(receiver=receiver, **QUICK | {"num_runs": 500})
    assert "Left out the paper's ALS" in result.summary
    get = result.results.column
    ours, bound = (
        get("nmse_db", "rank one x2, saved F"),
        get("cramer_rao_db", "closed form, saved F"),
    )
    assert ours == pytest.approx(bound, abs=0.3)
    assert get("nmse_db", "rank one x2, DFT-phase F") == pytest.approx(ours, abs=0.01)


def test_the_baselines_get_the_receivers_chains():
    sensing = Sensing(designs.dft_phases(3, 2).tile(2), num_chains=2, element_noise=0.5)
    results = compare_receivers(receiver=DMAParafacReceiver(sensing), **QUICK).results
    saved, dft = (results.column("nmse_db", f"closed form, {F} F") for F in ("saved", "DFT-phase"))
    assert dft == pytest.approx(saved, abs=0.01)


def test_an_array_of_two_bit_elements_is_compared_with_a_prior():
    dma = DMA((1, 4), bits=2, waveguide=waveguide_response((1, 4)), **WIDE)
    options = {"prior": "gaussian", "num_states": 3, "snr_db": [30], "num_steps": 2}
    result = compare_receivers(examples(), dma=dma, **options)
    errors = {row["method"]: row["nmse_db"] for row in result.results.rows}
    assert errors["F learned through it"] < errors["physics ignored"] - 2
    assert dma.states(result.receiver.beamformer()).shape == (3, 4)
    again = compare_receivers(examples(), receiver=result.receiver, dma=dma, **QUICK)
    assert "known, the saved F" in again.results.methods
    assert "no full record" not in again.summary


@pytest.mark.parametrize("depths", [[2], [1, 2]])
def test_the_short_links_panel_names_its_other_channels_and_its_prior(depths):
    options = {"snr_db": [10], "num_runs": 4, "num_steps": 1, "num_subcarriers": 1}
    result = compare_receivers(num_iterations=depths, num_validation_frames=4, **options)
    title = result.figures["nmse"].axes[-1].get_title()
    assert title == "8 states, clustered channels and the geometric prior"
