"""Classical against unrolled: each receiver with each F, over the SNR or over the depth."""

import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmatorch._core.linalg import power
from dmatorch.analysis import (
    Metric,
    all_pilots_error,
    cramer_rao_bound,
    lorentzian_bound,
)
from dmatorch.evaluation import (
    COLOURS,
    LIMIT_STYLE,
    MARKERS,
    Method,
    Results,
    Setting,
    Truth,
    add_legend,
    aligned,
    new_figure,
    plot_sweep,
)
from dmatorch.receivers import DMAParafacReceiver, Estimate, als, closed_form
from dmatorch.system import Sensing, designs
from dmatorch.system.channels import IIDChannels
from dmatorch.workflows._comparisons._bench import PRIOR_RATE, Bench, is_limited
from dmatorch.workflows._comparisons._comparison import Comparison, full_tables, usual_figures

ONE_F = "it needs one F for all subcarriers"
_ALS, _RANDOM, _DFT = "classical ALS", "random F", "DFT-phase F"
_SHORT_DEPTHS = (1, 2, 4)
_SHORT_ELEMENTS = range(16, 65)  # Fewer leave no room for a short sequence, and more take long.
_DASHES = {_RANDOM: ":", _DFT: "--"}


def compare_unrolled(bench: Bench) -> Comparison:
    """Every receiver with every F, so that the receiver's share of a gain shows apart from F's."""
    receiver = bench.receiver()
    matrices, receivers = _matrices(bench, receiver), _receivers(bench, receiver)
    own = list(matrices)[-1]
    methods, styles = [], {}
    for design, matrix in matrices.items():
        for index, (kind, function) in enumerate(receivers.items()):
            bounded = (kind, design) == ("closed form", own)
            metrics = bounds_for(matrix["training_matrix"]) if bounded else {}
            methods.append(Method(name := f"{kind}, {design}", function, metrics=metrics, **matrix))
            styles[name] = {"color": COLOURS[index], "marker": MARKERS[index]}
            styles[name]["linestyle"] = _DASHES.get(design, "-")
    results = bench.sweep(methods)

    levels = sorted({min(bench.levels, key=lambda x: abs(x - aim)) for aim in (0, 10)})
    shown = {kind: title for kind in receivers if (title := _title(kind))}
    short = _short_link(bench, _SHORT_DEPTHS, levels)
    figure, axes = new_figure(1, 2 if short is None else 3)
    _draw_over_snr(axes[0], axes[1], results, shown, list(matrices), styles)
    details = full_tables(results, "ser")
    if short is not None:
        last = [row for row in short[1].rows if row["snr_db"] == levels[-1]]
        _draw_over_depth(axes[2], Results("num_iterations", last), short[0], loc="center right")
        details += [short[0], *full_tables(short[1])]
    return bench.report(
        results,
        receiver,
        summary=[_answer(results, shown, list(matrices), levels, short)],
        details=details,
        figures=usual_figures(results, styles) | {"nmse": figure},
        more_results={} if short is None else {"short": short[1]},
    )


def compare_depths(bench: Bench) -> Comparison:
    """NMSE against the number of iterations; without a prior, beside a link where they pay."""
    depths, levels = bench.options.depths, [10.0] if bench.options.snr_db is None else bench.levels
    layers = _layers_by_depth(bench, depths)
    best = bench.given or bench.best("Choosing the depth", list(layers.values()))
    links = [(f"{bench.num_states} states", results := _over_depth(bench, layers, levels))]
    if short := _short_link(bench, depths, levels):
        links.append(short)
    figure, axes = new_figure(1, len(links))
    for ax, (title, one) in zip(axes, links, strict=True):
        _draw_over_depth(ax, one, title, loc="upper center", bbox_to_anchor=(0.5, -0.17))
    summary = [f"{title}: {one.table()}" for title, one in links]
    return bench.report(
        results,
        best,
        summary=[*summary, f"The saved receiver has depth {best.num_iterations}."],
        details=[f"{title}: {one.table('nmse_db_median')}" for title, one in links],
        figures={"nmse": figure},
        more_results={"short": short[1]} if short else {},
    )


def dft_phases_like(sensing: Sensing, num_states: int) -> torch.Tensor:
    """The DFT-phase design, the same on each of the chains."""
    chains = sensing.num_chains
    return designs.dft_phases(num_states, sensing.num_elements // chains).tile(chains)


def bounds_for(training_matrix: object) -> dict[str, Metric]:
    """The Lorentzian bound is for ideal elements on one chain, so only a bare F gets it."""
    bare = isinstance(training_matrix, torch.Tensor)
    return {name: bound for name, bound in BOUNDS.items() if bare or bound is not _lorentzian}


def _cramer_rao(_: Estimate, truth: Truth) -> torch.Tensor:
    G, s, F = truth.frames.effective_channel, truth.frames.symbols, truth.training_matrix
    noise, pilots = truth.noise_variance, truth.num_pilots
    bound = cramer_rao_bound(G, s, F, noise_variance=noise, num_pilots=pilots)
    return bound.effective_channel / power(G).sum((1, 2))


def _all_pilots(_: Estimate, truth: Truth) -> torch.Tensor:
    G, s, F = truth.frames.effective_channel, truth.frames.symbols, truth.training_matrix
    error = all_pilots_error(F, s, noise_variance=truth.noise_variance, num_subcarriers=G.shape[1])
    return error / power(G).sum((1, 2))


def _lorentzian(_: Estimate, truth: Truth) -> torch.Tensor:
    G, s = truth.frames.effective_channel, truth.frames.symbols
    gain = G.shape[1] * lorentzian_bound(*truth.training_matrix.shape[-2:])
    return truth.noise_variance * gain / power(s).sum(-1) / power(G).sum((1, 2))


# Metrics, so that the bounds come from the same frames as the curves. Each is an NMSE of G without
# a prior; the last is the all-pilots error of the best Lorentzian F.
BOUNDS: dict[str, Metric] = {
    "cramer_rao_db": _cramer_rao,
    "all_pilots_db": _all_pilots,
    "lorentzian_bound_db": _lorentzian,
}


@torch.no_grad()
def _matrices(bench: Bench, receiver: Any) -> dict[str, dict[str, Any]]:
    """The keywords of `Method` for each F. The receiver's own comes last."""
    dma, sensing = bench.hardware_of(receiver), receiver.sensing
    matrices: dict[str, dict[str, Any]] = {_RANDOM: {"training_matrix": "random", "dma": dma}}
    if is_limited(dma):
        bench.leave_out(f"the {_DFT}", "the array's elements cannot take it")
    else:
        F = dft_phases_like(sensing, sensing.num_states).to(sensing.weights)
        matrices[_DFT] = {"training_matrix": F, "dma": dma}
    return matrices | {_own_matrix(bench): {"training_matrix": receiver.training_matrix}}


def _own_matrix(bench: Bench) -> str:
    return "learned F" if bench.given is None else "saved F"


@torch.no_grad()
def _receivers(bench: Bench, receiver: Any) -> dict[str, Any]:
    F, depth, receivers = receiver.training_matrix, receiver.num_iterations, dict[str, Any]()
    if receiver.sensing.per_subcarrier:
        bench.leave_out("the paper's ALS, classical and unrolled", ONE_F)
    else:
        receivers[_ALS] = als
        receivers[f"unrolled x{depth}"] = DMAParafacReceiver(F, depth, rank_one=False)
    receivers[f"rank one x{depth}"] = DMAParafacReceiver(F, depth, rank_one=True)
    receivers["closed form"] = closed_form
    if (points := receiver.constellation) is not None:
        kind = "rank one" if receiver.rank_one else "unrolled"
        receivers[f"{kind} x{depth} with decisions"] = receiver
        receivers["closed form with decisions"] = partial(closed_form, constellation=points)
    return receivers


def _title(kind: str) -> str | None:
    """A receiver's row in the short table, which ends in its name; None if it has no row."""
    if kind.startswith("unrolled"):
        return f"the paper's step, {kind}"
    if kind.startswith("rank one"):
        return f"our layer, {kind}"
    return kind if kind == _ALS else None


def _layers_by_depth(bench: Bench, depths: Any) -> dict[int, Any]:
    """The given receiver at each depth; or new ones, all trained alike from one start."""
    start, layers = bench.receiver(num_steps=1, design=bench.options.prior is not None), {}
    for depth in depths:
        layers[depth] = layer = copy.deepcopy(start)
        layer.num_iterations = depth
        if bench.given is None:
            rate = PRIOR_RATE if bench.options.has_own_prior else 0
            layers[depth] = bench.learn(f"Depth {depth}", layer, prior_learning_rate=rate)
    return layers


def _over_depth(bench: Bench, layers: dict[int, Any], levels: list[float]) -> Results:
    """With several SNRs, each method's name ends in one."""
    own = _own_matrix(bench)

    @torch.no_grad()
    def methods(setting: Setting) -> list[Method]:
        layer, depth = layers[setting.num_iterations], setting.num_iterations
        dma, F = bench.hardware_of(layer), layer.training_matrix
        ours = [
            Method(f"our layer, {_RANDOM}", layer, training_matrix="random", dma=dma),
            Method(f"our layer, {own}", layer),
        ]
        if layer.prior is not None or layer.sensing.per_subcarrier or setting.scenario.grid:
            return ours
        points = layer.constellation
        receivers: dict[str, Any] = {
            f"{_ALS} stopped at that depth": partial(als, max_iterations=depth, tolerance=0),
            "the paper's step unrolled": DMAParafacReceiver(
                F, depth, rank_one=False, constellation=points
            ),
            "our layer": DMAParafacReceiver(F, depth, rank_one=True, constellation=points),
            f"{_ALS} run to the end": als,
        }
        return [Method(f"{x}, {own}", one, training_matrix=F) for x, one in receivers.items()]

    rows = []
    for level in levels:
        axis: dict[str, Any] = {"over": "num_iterations", "values": list(layers)}
        for row in bench.sweep(methods, setting=bench.setting(snr_db=level), **axis).rows:
            suffix = f", {level:g} dB" if len(levels) > 1 else ""
            rows.append(row | {"method": row["method"] + suffix})
    return Results("num_iterations", rows)


def _short_link(bench: Bench, depths: Any, levels: list[float]) -> tuple[str, Results] | None:
    """The same array with half as many states as elements, which needs a prior; and its title.

    It is shown unless the user chose the receiver, its states or its hardware.
    """
    options, N = bench.options, bench.dma.num_elements
    chosen = (bench.given, options.prior, options.num_states, options.dma, bench.scenario.grid)
    if any(x is not None for x in chosen) or N not in _SHORT_ELEMENTS or bench.dma.num_chains > 1:
        return None
    channels, kind = options.channels, "the same channels"
    if isinstance(bench.scenario.channels, IIDChannels):  # No prior can know anything of those.
        channels, kind = "clustered", "clustered channels"
    changes: dict[str, Any] = {"prior": "geometric", "num_states": N // 2, "rank_one": None}
    steps = math.ceil(options.num_steps / 10)  # F starts from the LMMSE design.
    short = Bench(replace(options, channels=channels, num_steps=steps, **changes))
    if short.scenario.waveguide is None:
        return None
    title = f"{N // 2} states, {kind}, with the geometric prior"
    return title, _over_depth(short, _layers_by_depth(short, depths), levels)


def _answer(
    results: Results,
    shown: dict[str, str],
    matrices: list[str],
    levels: list[float],
    short: tuple[str, Results] | None,
) -> str:
    """A receiver a line, with each F at one or two SNRs."""
    columns = [(level, design) for level in levels for design in matrices]
    widths, marks = [], set()

    def line(title: str, rows: list[dict[str, Any]]) -> list[str]:
        cells = dict.fromkeys(columns, "")
        for row in rows:
            design = next(design for design in matrices if design in row["method"])
            if (key := (row["snr_db"], design)) in cells:
                mark = "*" if row["nmse_db_heavy_tailed"] or row["invalid"] else ""
                cells[key] = f"{row['nmse_db']:.2f}{mark}"
                widths.append(row["nmse_db_high"] - row["nmse_db"])
                marks.add(mark)
        return [f"  {title}", *cells.values()]

    lines = [["Nominal SNR", *(f"{level:g} dB" for level, _ in columns)]]
    lines.append(["F", *(design.removesuffix(" F") for _, design in columns)])
    blank = [""] * len(columns)
    lines.append([f"{results.rows[0]['states_sent']} states, no prior", *blank])
    for kind, title in shown.items():
        lines.append(line(title, [x for x in results.rows if x["method"].startswith(f"{kind},")]))
    notes = [f"95% intervals are within ±{max(widths):.2f} dB"]
    if short is not None:
        widths.clear()
        lines.append([short[0].partition(", with")[0], *blank])
        for depth in _SHORT_DEPTHS:
            rows = [row for row in short[1].rows if row["num_iterations"] == depth]
            lines.append(line(f"our layer, geometric prior x{depth}", rows))
        notes[0] += f", and ±{max(widths):.2f} dB with the prior"
    notes[0] += ". xN means N iterations."
    if "*" in marks:
        notes.append("* Single or invalid frames dominate this mean: see the medians.")
    title = f"NMSE of G (dB), on {results.rows[0]['runs']} test frames"
    return "\n".join([title, *map(str.rstrip, aligned(lines)), *notes])


def _draw_over_snr(
    ax: Axes,
    magnified: Axes,
    results: Results,
    shown: dict[str, str],
    matrices: list[str],
    styles: dict[str, dict[str, Any]],
) -> None:
    """The curves are parallel and close, so a second panel shows their gaps to the bound."""
    bounded = f"closed form, {matrices[-1]}"
    bound, label = "all_pilots_db", f"all symbols known, {matrices[-1]}"
    if any("lorentzian_bound_db" in row for row in results.rows):
        bound, label = "lorentzian_bound_db", "all symbols known, best possible F"
    levels, floor = (results.column(name, bounded) for name in ("snr_db", bound))
    by_level, ends = (
        dict(zip(levels, floor, strict=True)),
        ("nmse_db", "nmse_db_low", "nmse_db_high"),
    )
    gaps = [row | {x: row[x] - by_level[row["snr_db"]] for x in ends} for row in results.rows]
    for axes, rows, base, drawn in (
        (ax, results.rows, floor, [matrices[0], matrices[-1]]),
        (magnified, gaps, 0 * floor, matrices),
    ):
        labels = {f"{kind}, {F}": f"{shown[kind]}, {F}" for F in drawn for kind in shown}
        own = {name: styles[name] | {"label": label} for name, label in labels.items()}
        plot_sweep(Results("snr_db", rows), ax=axes, methods=list(own), styles=own, legend=False)
        axes.plot(levels, base, label=label, **LIMIT_STYLE)  # type: ignore[arg-type]
    ax.set_title(f"{results.rows[0]['states_sent']} states, no prior", fontsize=10)
    magnified.set_title("The same, magnified", fontsize=10)
    magnified.set_ylabel("NMSE above the black line (dB)")
    figure = ax.get_figure()
    assert isinstance(figure, Figure)
    add_legend(figure, magnified, loc="outside lower left", ncols=len(matrices) + 1)


def _draw_over_depth(ax: Axes, results: Results, title: str, **legend: Any) -> None:
    styles = {x: {"linestyle": ":" if _RANDOM in x else "-"} for x in results.methods}
    for name in (name for name in styles if name.startswith("our layer")):
        styles[name]["color"] = COLOURS[2]  # As in the plot over the SNR.
    plot_sweep(results, ax=ax, styles=styles, legend=False)
    add_legend(ax, ax, **legend)
    ax.set_title(title, fontsize=10)
