import copy
from dataclasses import replace

import pytest
import torch

from dmatorch import DMAParafacReceiver, load_receiver, save_receiver, waveguide_response
from dmatorch.system import Sensing, designs
from dmatorch.system.hardware import DMA
from dmatorch.workflows import compare_receivers
from dmatorch.workflows._comparisons import _machine
from tests.helpers import examples, make_layer

QUICK = {"snr_db": [20], "num_steps": 1, "num_runs": 20}
WIDE = {"frequencies": [27.7e9, 28e9, 28.3e9], "quality_factor": 50}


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
    assert result.results.table() in str(result)
    assert not list(tmp_path.iterdir())


class TestTheFolder:
    def test_a_comparison_replaces_its_own_receiver(self, tmp_path, comparison):
        comparison.save(tmp_path)
        replace(comparison, receiver=make_layer("layer", P=5)).save(tmp_path)
        assert len(load_receiver(tmp_path / "receiver.pt").training_matrix) == 5

    def test_it_keeps_one_that_was_put_there_later(self, tmp_path, comparison):
        comparison.save(tmp_path)
        save_receiver(make_layer("layer", P=5), tmp_path / "receiver.pt")
        before = {path: path.read_bytes() for path in tmp_path.iterdir()}
        with pytest.raises(ValueError, match="would be overwritten"):
            comparison.save(tmp_path)
        assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before

    def test_comparing_a_receiver_in_its_folder_does_not_claim_it(self, tmp_path, comparison):
        save_receiver(mine := make_layer("layer"), tmp_path / "receiver.pt")
        assert "receiver.pt" not in replace(comparison, receiver=mine).save(tmp_path)
        mine.num_iterations = 5
        for other in (comparison, replace(comparison, receiver=mine)):
            with pytest.raises(ValueError, match="would be overwritten"):
                other.save(tmp_path)

    def test_a_figure_of_earlier_results_does_not_stay(self, tmp_path, comparison):
        from matplotlib.figure import Figure

        (tmp_path / "ber.png").write_text("mine")
        replace(comparison, figures={"bler": Figure()}).save(tmp_path)
        comparison.save(tmp_path)
        assert [path.name for path in tmp_path.glob("*.png")] == ["ber.png"]


def test_what_would_not_fit_is_left_out_by_name(monkeypatch):
    options = {"receiver": make_layer("gaussian", P=2), "shape": (1, 4)} | QUICK
    monkeypatch.setattr(_machine, "_MOST_SECONDS", 0)
    slow = compare_receivers(examples()[:100], **options)
    assert slow.results.methods == ["saved receiver, P=2"]
    for name in ("LMMSE", "the mixture", "the geometric prior", "SBL", "SOMP", "classical ALS"):
        assert f"Left out {name}: it would take about" in slow.summary
    monkeypatch.setattr(_machine, "_memory", lambda: 2e5)
    named = compare_receivers(examples()[:100], baselines=["gaussian", "mixture"], **options)
    assert any(name.startswith("LMMSE") for name in named.results.methods)
    assert "Left out the mixture: it would need about" in named.summary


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
    assert errors["F learned through it"] < errors["known, random F"]
    assert dma.states(result.receiver.beamformer()).shape == (3, 4)
    again = compare_receivers(examples(), receiver=result.receiver, dma=dma, **QUICK)
    assert "known, the saved F" in again.results.methods
    assert "WARNING" not in again.summary
