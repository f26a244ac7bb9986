"""Classical against unrolled: each receiver with each F, over the SNR or over the depth."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from dmatorch._core.linalg import power
from dmatorch.analysis import Metric, Truth, all_pilots_error, cramer_rao_bound, lorentzian_bound
from dmatorch.evaluation import (
    Method,
    Results,
    Setting,
    add_legend,
    curve_style,
    new_figure,
    plot_sweep,
)
from dmatorch.receivers import DMAParafacReceiver, Estimate, als, closed_form
from dmatorch.system import Sensing, designs
from dmatorch.system.channels import IIDChannels
from dmatorch.workflows._comparisons._bench import Bench, is_limited
from dmatorch.workflows._comparisons._comparison import Comparison, usual_figures

ONE_F = "it needs one F for all subcarriers"
_DASHES = {"random F": ":", "DFT-phase F": "--"}
# What the short table puts before a receiver's name, by that name's first word.
_TITLES = {"classical": "", "unrolled": "the paper's step, ", "rank": "our layer, "}


def compare_unrolled(bench: Bench) -> Comparison:
    """Every receiver with every F, so that the receiver's share of a gain shows apart from F's."""
    receiver = bench.receiver()
    methods, styles = [], {}
    for design, F, dma in _matrices(bench, receiver):
        for index, (kind, function) in enumerate(_receivers(bench, receiver).items()):
            name, bounded = f"{kind}, {design}", kind == "closed form" and design not in _DASHES
            metrics = bounds_for(F) if bounded else {}
            methods.append(Method(name, function, training_matrix=F, dma=dma, metrics=metrics))
            styles[name] = curve_style(index) | {"linestyle": _DASHES.get(design, "-")}
    results, (title, short) = bench.sweep(methods), _short_link(bench, (1, 2, 4), [bench.level])
    shown = [row for row in results.rows if row["method"].split()[0] in _TITLES]

    # The curves are parallel and close, so a second panel shows the gaps between them.
    last, ends = {x["snr_db"]: x for x in shown}, ("nmse_db", "nmse_db_low", "nmse_db_high")
    gaps = [row | {x: row[x] - last[row["snr_db"]]["nmse_db"] for x in ends} for row in shown]
    figure, (whole, magnified, *others) = new_figure(1, 2 + len(short))
    for ax, rows in ((whole, shown), (magnified, gaps)):
        plot_sweep(Results("snr_db", rows), ax=ax, styles=styles, legend=False)
    whole.set_title(f"{bench.num_states} states, no prior")
    magnified.set(title="The same, magnified", ylabel=f"NMSE above {shown[-1]['method']} (dB)")
    add_legend(figure, whole, loc="outside lower left", ncols=3)
    if short:
        plot_sweep(short["short"], ax=others[0]).set_title(title)
    table = _answer([row for row in shown if row["snr_db"] == bench.level], short)
    figures = usual_figures(results, styles) | {"nmse": figure}
    return bench.report(receiver, results, [table], figures, **short)


def compare_depths(bench: Bench) -> Comparison:
    """NMSE against the number of iterations; without a prior, beside a link where they pay."""
    depths, levels = bench.options.num_iterations, bench.options.snr_db
    layers, results = _over_depth(bench, depths, levels)
    best = bench.given or min(bench.shown("Choosing the depth", layers), key=bench.error)
    title, short = _short_link(bench, depths, levels)
    panels = {f"{bench.num_states} states": results} | ({title: short["short"]} if short else {})
    figure, axes = new_figure(1, len(panels))
    summary = [f"The saved receiver has depth {best.num_iterations}."]
    for ax, (name, one) in zip(axes, panels.items(), strict=True):
        plot_sweep(one, ax=ax, legend=False).set_title(name)
        add_legend(ax, ax, loc="upper center", bbox_to_anchor=(0.5, -0.17))
        summary.append(f"{name}: {one.table()}")
    return bench.report(best, results, summary, {"nmse": figure}, **short)


def dft_phases_like(sensing: Sensing, num_states: int) -> torch.Tensor:
    """The DFT-phase design, the same on each of the chains."""
    chains = sensing.num_chains
    return designs.dft_phases(num_states, sensing.num_elements // chains).tile(chains)


def bounds_for(training_matrix: object) -> dict[str, Metric]:
    """The Lorentzian bound is for ideal elements on one chain, so only a bare F gets it."""
    bare = isinstance(training_matrix, torch.Tensor)
    return {name: bound for name, bound in BOUNDS.items() if bare or "lorentzian" not in name}


def _bound(name: str, _: Estimate, truth: Truth) -> torch.Tensor:
    G, s, F = truth.frames.effective_channel, truth.frames.symbols, truth.training_matrix
    K, noise = G.shape[1], truth.noise_variance
    if name == "cramer_rao":
        bound = cramer_rao_bound(G, s, F, noise_variance=noise, num_pilots=truth.num_pilots)
        error = bound.effective_channel
    elif name == "all_pilots":
        error = all_pilots_error(F, s, noise_variance=noise, num_subcarriers=K)
    else:  # The same for the best Lorentzian F.
        error = noise * K * lorentzian_bound(*F.shape[-2:]) / power(s).sum(-1)
    return error / power(G).sum((1, 2))


# Bounds on the NMSE without a prior. They are metrics, so that they see the curves' own frames.
BOUNDS: dict[str, Metric] = {
    f"{x}_db": partial(_bound, x) for x in ("cramer_rao", "all_pilots", "lorentzian_bound")
}


@torch.no_grad()
def _matrices(bench: Bench, receiver: Any) -> list[tuple[str, Any, Any]]:
    """Each F with its name and what it goes through. The receiver's own comes last."""
    dma, sensing = bench.hardware, receiver.sensing
    matrices: list[tuple[str, Any, Any]] = [("random F", "random", dma)]
    if is_limited(dma):
        bench.leave_out("the DFT-phase F", "the array's elements cannot take it")
    else:
        F = dft_phases_like(sensing, sensing.num_states).to(sensing.weights)
        matrices.append(("DFT-phase F", F, dma))
    return [*matrices, (f"{bench.origin} F", receiver.training_matrix, None)]


@torch.no_grad()
def _receivers(bench: Bench, receiver: Any) -> dict[str, Any]:
    F, depth, receivers = receiver.training_matrix, receiver.num_iterations, dict[str, Any]()
    if receiver.sensing.per_subcarrier:
        bench.leave_out("the paper's ALS, classical and unrolled", ONE_F)
    else:
        receivers["classical ALS"] = als
        receivers[f"unrolled x{depth}"] = DMAParafacReceiver(F, depth, rank_one=False)
    receivers[f"rank one x{depth}"] = DMAParafacReceiver(F, depth)
    receivers["closed form"] = closed_form
    if (points := receiver.constellation) is not None:
        kind = "rank one" if receiver.rank_one else "unrolled"
        receivers[f"{kind} x{depth} with decisions"] = receiver
        receivers["closed form with decisions"] = partial(closed_form, constellation=points)
    return receivers


def _over_depth(
    bench: Bench, depths: Sequence[int], levels: Sequence[float]
) -> tuple[list[Any], Results]:
    """The given receiver at each depth, or new ones that are trained alike from one start.

    With several SNRs, each method's name ends in one.
    """
    start, layers = bench.receiver(num_steps=1, design=bench.options.prior is not None), {}
    for depth in depths:
        layers[depth] = layer = copy.deepcopy(start)
        layer.num_iterations = depth
        if bench.given is None:
            label, rate = f"Depth {depth}", bench.prior_rate
            layers[depth] = bench.learn(label, layer, prior_learning_rate=rate)

    @torch.no_grad()
    def methods(setting: Setting) -> list[Method]:
        layer, depth = layers[setting.num_iterations], setting.num_iterations
        own, F = f"{bench.origin} F", layer.training_matrix
        if layer.prior is not None or layer.sensing.per_subcarrier or setting.scenario.grid:
            drawn = Method(
                "our layer, random F", layer, training_matrix="random", dma=bench.hardware
            )
            return [drawn, Method(f"our layer, {own}", layer)]
        unrolled = partial(DMAParafacReceiver, F, depth, constellation=layer.constellation)
        receivers: dict[str, Any] = {
            "classical ALS stopped at that depth": partial(als, max_iterations=depth, tolerance=0),
            "the paper's step unrolled": unrolled(rank_one=False),
            "our layer": unrolled(),
            "classical ALS run to the end": als,
        }
        return [Method(f"{x}, {own}", one, training_matrix=F) for x, one in receivers.items()]

    rows = []
    for level in levels:
        setting, suffix = bench.setting(snr_db=level), f", {level:g} dB" if len(levels) > 1 else ""
        found = bench.sweep(methods, over="num_iterations", values=depths, setting=setting)
        rows += [row | {"method": row["method"] + suffix} for row in found.rows]
    return list(layers.values()), Results("num_iterations", rows)


def _short_link(
    bench: Bench, depths: Sequence[int], levels: Sequence[float]
) -> tuple[str, dict[str, Results]]:
    """The title and the sweep "short" of the same array with N / 2 states, which need a prior.

    It is shown unless the user chose the receiver, its states or its hardware. Under 16 elements
    leave no room for a short sequence, and over 64 take long.
    """
    options, N = bench.options, bench.dma.num_elements
    chosen = (bench.given, options.prior, options.num_states, bench.hardware, bench.scenario.grid)
    if any(x is not None for x in chosen) or not 16 <= N <= 64:
        return "", {}
    link, kind = options.link, "the same channels"
    if isinstance(bench.scenario.channels, IIDChannels):  # No prior can know anything of those.
        link, kind = link | {"channels": "clustered"}, "clustered channels"
    steps = math.ceil(options.num_steps / 10)  # F starts from the LMMSE design.
    options = replace(options, prior="geometric", rank_one=True, num_states=N // 2)
    short = Bench(replace(options, link=link, num_steps=steps))
    if short.scenario.waveguide is None:
        return "", {}
    title = f"{N // 2} states, {kind} and the geometric prior"
    bench.notes.append(f"The short link has {title}")
    return title, {"short": _over_depth(short, depths, levels)[1]}


def _answer(rows: list[dict[str, Any]], short: dict[str, Results]) -> str:
    """The table of one SNR: a receiver a line, and an F a column."""
    lines = []
    for row in rows + (short["short"].rows if short else []):
        kind, design = row["method"].split(", ")
        if "num_iterations" in row:
            title = f"short link: {kind} x{row['num_iterations']}"
        else:
            title = _TITLES[kind.split()[0]] + kind
        lines.append(row | {"method": title, "Receiver": design})
    return f"{Results('Receiver', lines).table()}\nxN means N iterations."
