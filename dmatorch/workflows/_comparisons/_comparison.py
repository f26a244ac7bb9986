"""What a comparison gives: its tables, its figures and its folder."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dmatorch._core.paths import StrPath, check_target, staged
from dmatorch.evaluation import (
    LIMIT_STYLE,
    Results,
    add_legend,
    curve_style,
    join_ranks,
    new_figure,
    plot_sweep,
    save_figure,
)
from dmatorch.files import save_receiver

_FILE_LIST = "Files: "
_PREDICTED = "predicted_nmse_db"
_TABLED = ("nmse_db", "nmse_db_median", _PREDICTED, "ser", "bler", "ber", "bit_information")
_TABLED_RATES = ("sum_rate", "least_rate", "radiated_power")

Styles = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True, kw_only=True, eq=False)
class Comparison:
    """The outcome of `compare_receivers`. Printing it shows the summary.

    Attributes:
        results: every method at every point of the main sweep.
        receiver: the one that was learned, or else the one that was given.
        summary: the setting, what was left out, and the table that answers the question.
        figures: Matplotlib figures by name, such as "nmse".
        details: the full tables.
        more_results: further sweeps by name, such as "short".
    """

    results: Results
    receiver: Any
    summary: str
    figures: dict[str, Figure]
    details: str = ""
    more_results: dict[str, Results] = field(default_factory=dict)

    def __str__(self) -> str:
        return self.summary

    def save(
        self, folder: StrPath, *, overwrite: bool = False, with_receiver: bool = True
    ) -> list[str]:
        """Write the sweeps, the figures, summary.txt and receiver.pt, and return their names.

        Either all are written or none. Files that are there already are replaced only with
        `overwrite`, which also removes the earlier comparison's other sweeps and figures. Of a
        job's processes, only the first writes.
        """
        if join_ranks()[0] > 0:
            return []
        sweeps = {"results": self.results} | self.more_results
        files: dict[str, Callable] = {f"{name}.csv": x.to_csv for name, x in sweeps.items()}
        files |= {f"{name}.png": partial(save_figure, x) for name, x in self.figures.items()}
        if with_receiver:
            files["receiver.pt"] = partial(save_receiver, self.receiver)
        text = f"{self.summary}\n\n{self.details}\n\n{_FILE_LIST}{', '.join(files)}\n"
        files["summary.txt"] = lambda path: path.write_text(text, "utf-8")
        stale = [path for path in _earlier_files(folder) if path.name not in files]
        write_all(folder, files, overwrite)
        for path in stale:  # They would pass for a part of these results.
            path.unlink(missing_ok=True)
        return list(files)


def check_destination(folder: StrPath, names: Collection[str], overwrite: bool) -> None:
    """Refuse a folder that cannot take these files, or that holds any unless asked to replace."""
    present = [name for name in names if check_target(Path(folder, name)).exists()]
    if present and not overwrite:
        raise ValueError(
            f"{', '.join(present)} in {folder} would be overwritten; give another folder, or ask "
            "for that with --overwrite (overwrite=True in Python)"
        )


def write_all(folder: StrPath, writers: Mapping[str, Callable], overwrite: bool) -> None:
    """Have each function write the file of its name: all of them, or none."""
    check_destination(folder, writers, overwrite)
    with staged(folder, list(writers)) as paths:
        for name, write in writers.items():
            write(paths[name])


def _earlier_files(folder: StrPath) -> list[Path]:
    """The sweeps and figures that the folder's summary.txt lists."""
    if not (summary := Path(folder, "summary.txt").expanduser()).is_file():
        return []
    listed = summary.read_text("utf-8", "replace").partition(_FILE_LIST)[2].strip().split(", ")
    names = [name for name in listed if name.endswith((".csv", ".png"))]
    return [path for path in summary.parent.iterdir() if path.name in names]


def full_tables(sweeps: Mapping[str, Results]) -> str:
    """Every table of every sweep, under the name of its file."""
    return "\n\n".join(
        f"{name}.csv: {results.table(metric, methods=methods_for(results, metric))}"
        for name, results in sweeps.items()
        for metric in (_TABLED_RATES if "net_rate" in results.rows[0] else _TABLED)
        if any(metric in row for row in results.rows)
    )


def methods_for(results: Results, metric: str) -> list[str]:
    """All the methods, but for the NMSE none that is told the channel."""
    return [name for name in results.methods if "nmse" not in metric or "oracle" not in name]


def usual_figures(results: Results, styles: Styles | None = None) -> dict[str, Figure]:
    """The NMSE, the symbol errors and the predicted error."""
    errors = {"nmse": curves(results, styles=styles), "ser": curves(results, "ser", styles)}
    return errors | predicted(results)


def curves(results: Results, metric: str = "nmse_db", styles: Styles | None = None) -> Figure:
    """One metric of every method, with the legend below."""
    figure, (ax,) = new_figure()
    methods = methods_for(results, metric)
    plot_sweep(results, metric, ax=ax, methods=methods, styles=styles, legend=False)
    if metric in ("ser", "ber", "bler"):
        values = [row[results.over] for row in results.rows]
        ax.set(xlim=(min(values) - 1, max(values) + 1), title="Points without errors are left out")
    return _with_legend(figure)


def predicted(results: Results) -> dict[str, Figure]:
    """The figure of each receiver's own idea of its error against the truth, if any has one."""
    if not any(_PREDICTED in row for row in results.rows):
        return {}
    figure, (ax,) = new_figure()
    for index, method in enumerate(results.methods):
        if not np.isnan(own := results.column(_PREDICTED, method)).all():
            ax.plot(results.column("nmse_db", method), own, label=method, **curve_style(index))
    ax.axline((ax.get_xlim()[0],) * 2, slope=1, label="predicted = measured", **LIMIT_STYLE)
    ax.set(xlabel="Measured NMSE of G (dB)", ylabel="Predicted NMSE of G (dB)")
    ax.set_title("A point for each nominal SNR; below the line is too optimistic")
    return {"predicted": _with_legend(figure)}


def _with_legend(figure: Figure) -> Figure:
    figure.set_size_inches(7.6, 4.8 + 0.1 * len(figure.axes[0].lines))
    add_legend(figure, figure.axes[0], loc="outside lower center", ncols=2)
    return figure
