"""`dmatorch compare`: learn or take a receiver, and sweep it beside the baselines."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from dmatorch._core.paths import StrPath, check_folder, staged
from dmatorch.analysis import lorentzian_bound, noise_gain
from dmatorch.evaluation import (
    LIMIT_STYLE,
    Results,
    Setting,
    add_legend,
    new_figure,
    plot_sweep,
    save_figure,
    sweep,
)
from dmatorch.files import load_receiver, save_receiver
from dmatorch.receivers import DMAParafacReceiver
from dmatorch.system import ArcBeamformer, DiscreteBeamformer
from dmatorch.system.channels import RecordedChannels
from dmatorch.training import FrameDataModule, ReceiverModule, knows_its_frames, train, unseen
from dmatorch.workflows._comparisons import _lineups

_FILES = ("results.csv", "nmse.png", "ser.png", "receiver.pt")
_ENOUGH_FRAMES = 1000
_LIMIT_LINES = {
    "cramer_rao_db": ("Cramér-Rao bound, {origin} F", "--"),
    "lorentzian_bound_db": ("all pilots, best Lorentzian F, no prior, P={P}", "-"),
}


def compare(
    folder: StrPath,
    data: FrameDataModule,
    receiver: DMAParafacReceiver | None,
    *,
    num_states: int,
    num_iterations: int,
    num_steps: int,
    snr_db: Sequence[float],
    phase_error: float,
    num_runs: int,
    progress: bool,
) -> str:
    """Write the results to `folder`, and return a summary to print.

    Without a `receiver`, one of `num_states` and `num_iterations` is learned first.
    """
    check_folder(folder, _FILES)
    _protect_trained_receiver(Path(folder).expanduser(), receiver)
    assert data.test_scenario is not None
    for level in snr_db:  # Refuse a bad value before the training, not after it.
        Setting(snr_db=level, phase_error=phase_error)
    notes, origin = [data.description], "learned" if receiver is None else "saved"
    if phase_error:
        notes.append(f"Phase errors of {phase_error:g} rad, which no receiver knows of")
    if receiver is None:
        module = ReceiverModule(
            num_states=num_states,
            num_iterations=num_iterations,
            phase_error=phase_error,
            learning_rate=0.1,
            seed=data.seed,
        )
        train(module, data, num_steps, "Learning F" if progress else None)
        receiver = module.receiver
    P, N = receiver.training_matrix.shape
    if data.test_scenario.channels.num_elements != N:
        raise ValueError(
            f"the receiver has N = {N} elements, and the channels have "
            f"{data.test_scenario.channels.num_elements}"
        )
    tested, scenario = receiver, data.test_scenario
    if isinstance(source := scenario.channels, RecordedChannels):
        fresh = unseen(receiver, source.channels)
        if len(fresh) == 0:
            raise ValueError("the receiver was trained on all the test frames; test on other ones")
        if len(fresh) < len(source):
            notes.append(f"Left out {len(source) - len(fresh)} test frames that training saw.")
            scenario = replace(scenario, channels=RecordedChannels(fresh, normalize=False))
        if not knows_its_frames(receiver):
            notes.append(
                "WARNING: this receiver has no full record of the frames that it was fitted to. "
                f"Its figures hold only if the file's last {len(source)} were not among them."
            )
    if isinstance(receiver.beamformer, ArcBeamformer | DiscreteBeamformer):
        notes.append(
            "Any random or DFT-phase F, and the Lorentzian bound, are for the whole Lorentzian "
            "circle (mean |f|² = 0.5), not for this receiver's elements."
        )
    if receiver.prior is None:
        lineup = _lineups.without_prior(receiver, origin)
    else:
        m, expected = data.test_scenario.waveguide, receiver.waveguide
        if m is not None and expected is not None and not torch.allclose(m.to(expected), expected):
            tested = receiver.for_waveguide(m)
            notes.append("The receiver was moved to this waveguide, whose m it is given exactly.")
        elif m is not None and expected is None:
            notes.append("The receiver holds no waveguide, so it was not moved to this one.")
        _try_one_frame(tested, data)
        lineup = _lineups.with_prior(
            tested, data, num_steps=num_steps, progress=progress, phase_error=phase_error
        )
    results = sweep(
        lineup.methods,
        values=snr_db,
        setting=Setting(scenario=scenario, num_states=P, phase_error=phase_error),
        num_runs=num_runs,
        seed=data.seed,
        progress=progress,
    )
    with staged(folder, _FILES) as paths:
        results.to_csv(paths["results.csv"])
        for name, metric in (("nmse.png", "nmse_db"), ("ser.png", "ser")):
            save_figure(_figure(results, lineup, metric, origin), paths[name])
        save_receiver(receiver, paths["receiver.pt"])
    tables = [results.table(), results.table("ser")]
    if receiver.prior is not None or any(row["nmse_db_heavy_tailed"] for row in results.rows):
        tables.insert(1, results.table("nmse_db_median"))
    if receiver.prior is not None and results.rows[0]["runs"] < _ENOUGH_FRAMES:
        tables[0] += (
            f"\nRare frames carry much of a prior's mean. With under {_ENOUGH_FRAMES:,} frames, "
            "the means tend to be too low and their intervals too narrow."
        )
    facts = [*_matrix_facts(lineup), *_losses(results, lineup.ours)]
    return "\n\n".join(["\n".join(notes), *tables, "\n".join(facts)])


def _protect_trained_receiver(folder: Path, receiver: DMAParafacReceiver | None) -> None:
    """An earlier comparison's receiver may be replaced, but not one that came from elsewhere."""
    path = folder / "receiver.pt"
    ours = (folder / "results.csv").exists() and not (folder / "lightning_logs").exists()
    if ours or not path.exists():
        return
    if receiver is not None:
        old, new = load_receiver(path).state_dict(), receiver.state_dict()
        if old.keys() == new.keys() and all(torch.equal(old[name], new[name]) for name in old):
            return
    raise ValueError(
        f"{path} would be overwritten; give another --out, or compare it with --receiver {path}"
    )


@torch.no_grad()
def _try_one_frame(receiver: DMAParafacReceiver, data: FrameDataModule) -> None:
    """Let a prior refuse these sizes now, before the baselines are tuned."""
    scenario, F = data.training_scenario, receiver.training_matrix
    y = F.new_ones(scenario.channels.num_subcarriers, scenario.num_symbols, len(F))
    receiver(y, F.new_ones(1), noise_variance=1.0)


def _figure(results: Results, lineup: _lineups.Lineup, metric: str, origin: str) -> Figure:
    # Without a prior the curves are parallel and close, so a second panel magnifies the gaps.
    magnify = metric == "nmse_db" and bool(lineup.styles)
    figure, axes = new_figure(1, 1 + magnify)
    figure.set_size_inches(10.4 if magnify else 7.6, 4.6 + 0.1 * len(lineup.methods))
    panels = [results, _above_bound(results, lineup.bounded)] if magnify else [results]
    P = int(results.column("states_sent", lineup.bounded)[0])
    for ax, shown in zip(axes, panels, strict=True):
        plot_sweep(shown, metric, ax=ax, styles=lineup.styles, legend=False)
        label = ax.get_ylabel() if shown is results else "NMSE above the solid black line (dB)"
        for limit, (name, dashes) in _LIMIT_LINES.items():
            if metric == "nmse_db" and (magnify or limit == "lorentzian_bound_db"):
                x, y = (shown.column(column, lineup.bounded) for column in ("snr_db", limit))
                name = name.format(origin=origin, P=P)
                ax.plot(x, y, linestyle=dashes, label=name, **LIMIT_STYLE)  # type: ignore[arg-type]
        ax.set_ylabel(label)
    if metric == "ser":
        axes[0].set_title("Points without an error are left out", fontsize=10)
    add_legend(figure, axes[0], loc="outside lower center", ncols=2 + magnify)
    return figure


def _above_bound(results: Results, bounded: str) -> Results:
    """The same means, less the Lorentzian bound at each SNR."""
    levels = results.column("snr_db", bounded)
    bound = dict(zip(levels, results.column("lorentzian_bound_db", bounded), strict=True))
    shifted = ("nmse_db", "nmse_db_low", "nmse_db_high", *_LIMIT_LINES)
    rows = [
        row | {name: row[name] - bound[row["snr_db"]] for name in shifted if name in row}
        for row in results.rows
    ]
    return Results(results.over, rows)


def _matrix_facts(lineup: _lineups.Lineup) -> list[str]:
    facts, seen = [], set()
    for method in lineup.methods:
        F = method.training_matrix
        if F is None:
            F = method.receiver.training_matrix  # type: ignore[attr-defined]
        name = method.name.split(", ")[1] if lineup.styles else f"F of {method.name}"
        if isinstance(F, str) or name in seen:
            continue
        seen.add(name)
        fact = f"{name}: mean |f|² = {F.abs().square().mean():.3f}"
        if math.isfinite(gain := float(noise_gain(F.detach().to(torch.complex128)))):
            gap = 10 * math.log10(gain / lorentzian_bound(*F.shape))
            fact += f", tr((FᴴF)⁻¹) = {gain:.4f}, {gap:+.3f} dB from the Lorentzian bound"
        facts.append(fact)
    return facts


def _losses(results: Results, ours: str) -> list[str]:
    """Every method that beats ours somewhere, and where."""
    levels, own = results.column("snr_db", ours), results.column("nmse_db", ours)
    lines = []
    for method in results.methods:
        lead = own - results.column("nmse_db", method)
        wins = lead > 0.01
        if not wins.any():
            continue
        where = "at " + ", ".join(f"{level:g}" for level in levels[wins]) + " dB"
        first = int(np.argmax(wins))
        if wins.all():
            where = "at every SNR"
        elif wins[first:].all():
            pair = slice(first - 1, first + 1)
            where = f"from about {np.interp(0, lead[pair], levels[pair]):.0f} dB up"
        clear = results.column("nmse_db_high", method) < results.column("nmse_db_low", ours)
        doubt = "" if clear.any() else " (the intervals overlap)"
        lines.append(f"  {method}: {where}, by up to {lead.max():.2f} dB{doubt}")
    if not lines:
        return [f"No other method has a lower NMSE than '{ours}' at these SNRs."]
    return [f"Lower NMSE than '{ours}':", *lines]
