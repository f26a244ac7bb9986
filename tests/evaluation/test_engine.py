from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from dmatorch import DMAParafacReceiver, Scenario, als, closed_form
from dmatorch.evaluation import Method, Results, Setting, plot_sweep, sweep
from dmatorch.system import designs
from dmatorch.system.channels import IIDChannels, RecordedChannels
from dmatorch.workflows._comparisons._unrolling import BOUNDS as LIMITS

F = designs.dft_phases(8, 4)
SMALL = Setting(scenario=Scenario(channels=IIDChannels(3, 4), num_symbols=5), num_states=8)


def run(methods, **options):
    return sweep(methods, **{"setting": SMALL, "values": [20], "num_runs": 200} | options)


def test_all_methods_see_the_same_frames_and_only_the_pilots():
    seen = []

    def vandal(y, F, pilots):
        seen.append((y.clone(), pilots.untyped_storage().nbytes()))
        estimate = closed_form(y, F, pilots)
        y.zero_()
        return estimate

    methods = [Method(name, vandal, training_matrix=F) for name in "ab"]
    run([methods[0], Method("between", als, training_matrix="random"), methods[1]])
    assert torch.equal(seen[0][0], seen[1][0])
    assert seen[0][1] == 200 * 8


def test_measured_error_meets_the_limits_and_the_seed_sets_the_frames():
    method = Method("ml", closed_form, training_matrix=F, metrics=LIMITS)
    row, same, other = (run([method], num_runs=2000, seed=seed).rows[0] for seed in (0, 0, 1))
    assert row["nmse_db"] == same["nmse_db"] != other["nmse_db"]
    assert row["nmse_db"] == pytest.approx(row["cramer_rao_db"], abs=0.15)
    assert row["lorentzian_bound_db"] < row["all_pilots_db"] < row["cramer_rao_db"]


@pytest.mark.parametrize(("convention", "cost_db"), [("nominal", 20), ("received", 0)])
def test_turning_the_antenna_down_costs_only_under_nominal_snr(convention, cost_db):
    methods = [Method(str(gain), closed_form, training_matrix=gain * F) for gain in (1, 0.1)]
    results = run(methods, setting=replace(SMALL, snr_convention=convention), values=[50])
    loud, quiet = (row["nmse_db"] for row in results.rows)
    assert quiet - loud == pytest.approx(cost_db, abs=0.05)
    assert convention in results.table().lower()


@pytest.mark.parametrize(
    ("over", "values", "axis"),
    [("num_states", [6, 9], 3), ("num_symbols", [2, 7], 2), ("num_subcarriers", [1, 4], 1)],
)
def test_sizes_can_be_swept(over, values, axis):
    shapes = []

    def spy(y, F, pilots):
        shapes.append(y.shape[axis])
        return closed_form(y, F, pilots)

    results = run([Method("spy", spy, training_matrix="random")], over=over, values=values)
    assert shapes == values == results.column(over, "spy").tolist()


def test_methods_can_be_built_for_each_size_and_depth():
    def build(setting):
        matrix = designs.dft_phases(8, setting.num_elements)
        return [Method("layer", DMAParafacReceiver(matrix, setting.num_iterations))]

    depths = run(build, over="num_iterations", values=np.array([1, 3]))
    assert depths.column("iterations", "layer").tolist() == [1, 3]
    few, many = run(build, over="num_elements", values=[2, 6]).column("nmse_db", "layer")
    assert few < many


def test_a_swept_value_that_was_not_applied_is_refused_or_named():
    methods = [
        Method("random", als, training_matrix="random"),
        Method("own", DMAParafacReceiver(F)),
    ]
    assert run(methods, over="num_states", values=[6, 8]).methods == ["random", "own (P = 8)"]
    with pytest.raises(ValueError, match=r"setting\(0.3\) must have phase_error = 0.3, got 0"):
        run(methods, over="phase_error", values=[0, 0.3], setting=lambda value: SMALL)


def test_a_beamformer_is_measured_in_eval_mode():
    class Halved(torch.nn.Module):
        def forward(self):
            return F if self.training else F / 2

    layer = DMAParafacReceiver(Halved())
    own, fixed = run([Method("own", layer), Method("fixed", DMAParafacReceiver(F / 2))]).rows
    assert own["nmse_db"] == fixed["nmse_db"]
    assert layer.beamformer.training


def test_phase_errors_are_hidden_from_the_receiver():
    method, setting = Method("ml", closed_form, training_matrix=F), replace(SMALL, snr_db=80)
    errors = run([method], setting=setting, over="phase_error", values=[0, 0.01, 0.1])
    clean, small, large = errors.column("nmse_db", "ml")
    assert clean < -70
    assert large - small == pytest.approx(20, abs=0.3)


def test_recorded_channels_are_used_once_each(generator):
    channels = RecordedChannels(IIDChannels(3, 4).sample(30, generator=generator))
    seen = []

    def oracle(y, F, pilots, *, truth):
        seen.append(truth.frames.channel)
        return closed_form(y, F, pilots)

    method = Method("cheat", oracle, training_matrix=F, oracle=True)
    results = run([method], setting=Setting(scenario=Scenario(channels=channels)), batch_size=8)
    assert torch.equal(torch.cat(seen), channels.channels)
    assert (results.rows[0]["runs"], results.methods) == (30, ["cheat (oracle)"])


def test_snapshots_of_one_channel_do_not_narrow_the_intervals(generator):
    H = IIDChannels(3, 4).sample(40, generator=generator)
    turns = torch.exp(6j * torch.rand(1000, 1, 1, generator=generator))
    metrics = {"corner_db": lambda _, truth: truth.frames.channel[:, 0, 0].abs().square()}
    method = Method("ml", closed_form, training_matrix=F, metrics=metrics)
    once, repeated = (
        run(
            [method],
            setting=Setting(scenario=Scenario(channels=RecordedChannels(x))),
            num_runs=1000,
        )
        for x in (H, H.repeat(25, 1, 1) * turns)
    )
    for column in ("corner_db_low", "corner_db_high", "corner_db_median_high"):
        assert repeated.rows[0][column] == pytest.approx(once.rows[0][column], abs=0.05)
    assert "1000 frames a point, which are repeated snapshots of 40 channels" in repeated.table()
    assert "distinct_channels" not in once.rows[0]


def test_invalid_frames_stay_in_the_mean_and_are_marked():
    def lossy(y, F, pilots):
        y[::10] = torch.nan
        return closed_form(y, F, pilots)

    results = run([Method("lossy", lossy, training_matrix=F)], values=[60])
    assert results.rows[0]["invalid"] == 20
    assert (results.rows[0]["nmse_db"], results.rows[0]["ser"]) == pytest.approx((-10, 0.1), 1e-3)
    assert "-10.00!" in results.table()


def test_a_users_text_stays_text_in_the_csv_and_the_plot(tmp_path):
    names = ["=1+1", "_cost in $ and \\bad{$", 'a, "b"', "12"]
    results = run([Method(name, closed_form, training_matrix=F) for name in names], values=[0, 5])
    results.to_csv(path := tmp_path / "results.csv")
    assert "\n'=1+1," in path.read_text()
    np.testing.assert_equal(Results.from_csv(path).rows, results.rows)
    ax = plot_sweep(results)
    ax.figure.savefig(tmp_path / "plot.png")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == names
    assert len({(line.get_marker(), line.get_linestyle()) for line in ax.lines}) == 4
    assert ax.get_xlabel() == "Nominal SNR (dB)"


def test_a_line_does_not_bridge_a_point_without_errors():
    results = run([Method("closed form", closed_form, training_matrix=F)], values=[0, 5, 10])
    results.rows[1]["ser"] = 0.0
    ax = plot_sweep(results, "ser")
    assert np.isnan(ax.lines[0].get_ydata()).tolist() == [False, True, False]
    assert ax.get_yscale() == "log"
    bars = [segment[:, 1].tolist() for segment in ax.collections[-1].get_segments()]
    assert bars == [[row["ser_low"], row["ser_high"]] for row in results.rows[::2]]


def test_results_of_format_version_1_open(tmp_path):
    path = Path(__file__).parents[1] / "fixtures" / "sweep_v1.csv"
    results = Results.from_csv(path)
    assert (results.over, results.methods) == ("snr_db", ["closed form"])
    assert results.column("nmse_db", "closed form").round().tolist() == [-20, -30]
    (newer := tmp_path / "newer.csv").write_text(path.read_text().replace(",1\n", ",99\n"))
    with pytest.raises(ValueError, match="format version 99"):
        Results.from_csv(newer)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": "snr"}, "over must be one of"),
        ({"over": "num_iterations", "values": [1, 2]}, "pass a function"),
        ({"over": "num_states", "values": [8, 9]}, "pass a function"),
        ({"num_runs": 10**12}, "num_runs is too large"),
        ({"device": "gpu"}, "device 'gpu' cannot be used"),
        ({"values": []}, "at least one value"),
        ({"values": [float("nan")]}, "snr_db"),
    ],
)
def test_bad_sweeps_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        run([Method("ml", closed_form, training_matrix=F)], **options)
