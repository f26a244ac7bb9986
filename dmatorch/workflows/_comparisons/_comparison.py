"""What a comparison gives: its tables, its figures and its folder."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dmatorch._core.paths import StrPath, check_folder, staged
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

RECEIVER_FILE, _SUMMARY_FILE = "receiver.pt", "summary.txt"
USUAL_FILES = ("results.csv", "nmse.png", _SUMMARY_FILE, RECEIVER_FILE)
_FILE_LIST = "Files: "
_PREDICTED = "predicted_nmse_db"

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
        sweeps = {
            f"{x}.csv": one for x, one in ({"results": self.results} | self.more_results).items()
        }
        figures = {f"{name}.png": figure for name, figure in self.figures.items()}
        names = [*sweeps, *figures, _SUMMARY_FILE]
        if with_receiver:
            names.append(RECEIVER_FILE)
        check_destination(folder, names, overwrite=overwrite)
        stale = [path for path in _earlier_files(folder) if path.name not in names]
        with staged(folder, names) as paths:
            for name, results in sweeps.items():
                results.to_csv(paths[name])
            for name, figure in figures.items():
                save_figure(figure, paths[name])
            if with_receiver:
                save_receiver(self.receiver, paths[RECEIVER_FILE])
            parts = filter(None, [self.summary, self.details, _FILE_LIST + ", ".join(names)])
            paths[_SUMMARY_FILE].write_text("\n\n".join(parts) + "\n", "utf-8")
        for path in stale:  # They would pass for a part of these results.
            path.unlink(missing_ok=True)
        return names


def check_destination(folder: StrPath, names: Collection[str], *, overwrite: bool) -> None:
    """Refuse a folder that cannot take these files, or that holds any unless asked to replace."""
    check_folder(folder, list(names))
    present = [name for name in names if Path(folder, name).expanduser().exists()]
    if present and not overwrite:
        raise ValueError(
            f"{', '.join(present)} in {folder} would be overwritten; give another folder, or ask "
            "for that with --overwrite (overwrite=True in Python)"
        )


def _earlier_files(folder: StrPath) -> list[Path]:
    """The sweeps and figures that the folder's summary.txt lists."""
    summary = Path(folder, _SUMMARY_FILE).expanduser()
    if not summary.is_file():
        return []
    listed = summary.read_text("utf-8", "replace").partition(_FILE_LIST)[2].strip().split(", ")
    return [
        x for x in summary.parent.iterdir() if x.name in listed and x.suffix in (".csv", ".png")
    ]


def full_tables(results: Results, *others: str) -> list[str]:
    """The NMSE with its median, which rare frames cannot move, and the `others`."""
    errors = [results.table(x, methods=estimators(results)) for x in ("nmse_db", "nmse_db_median")]
    return [*errors, *map(results.table, others)]


def estimators(results: Results) -> list[str]:
    """The methods without those that are told the channel, whose NMSE means nothing."""
    return [name for name in results.methods if "oracle" not in name]


def losses(results: Results, ours: str) -> str:
    """Every method whose NMSE beats ours at some SNR, and where."""
    levels, own = results.column("snr_db", ours), results.column("nmse_db", ours)
    lines = []
    for method in estimators(results):
        lead = own - results.column("nmse_db", method)
        if where := ", ".join(f"{level:g}" for level in levels[lead > 0.01]):
            lines.append(f"  {method}: at {where} dB, by up to {lead.max():.2f} dB")
    return "\n".join([f"Lower NMSE than '{ours}':", *lines]) if lines else ""


def usual_figures(results: Results, styles: Styles | None = None) -> dict[str, Figure]:
    """The NMSE, the symbol errors and the predicted error."""
    errors = {"nmse": curves(results, styles=styles), "ser": curves(results, "ser", styles)}
    return errors | predicted(results)


def curves(results: Results, metric: str = "nmse_db", styles: Styles | None = None) -> Figure:
    """One metric of every method, with the legend below."""
    methods = estimators(results) if metric == "nmse_db" else results.methods
    figure, (ax,) = new_figure()
    figure.set_size_inches(7.6, 4.6 + 0.1 * len(methods))
    plot_sweep(results, metric, ax=ax, methods=methods, styles=styles, legend=False)
    if metric in ("ser", "ber", "bler"):
        values = [row[results.over] for row in results.rows]
        ax.set_xlim(min(values) - 1, max(values) + 1)
        ax.set_title("Points without an error are left out", fontsize=10)
    add_legend(figure, ax, loc="outside lower center", ncols=2)
    return figure


def predicted(results: Results) -> dict[str, Figure]:
    """The figure of each receiver's own idea of its error against the truth, if any has one."""
    if not any(_PREDICTED in row for row in results.rows):
        return {}
    figure, (ax,) = new_figure()
    for index, method in enumerate(results.methods):
        if not np.isnan(own := results.column(_PREDICTED, method)).all():
            ax.plot(results.column("nmse_db", method), own, label=method, **curve_style(index))
    figure.set_size_inches(7.6, 5.2 + 0.1 * len(ax.lines))
    ends = ax.get_xlim()
    ax.plot(ends, ends, label="predicted = measured", **LIMIT_STYLE)  # type: ignore[arg-type]
    ax.set(xlabel="Measured NMSE of G (dB)", ylabel="Predicted NMSE of G (dB)")
    ax.set_title("A point for each nominal SNR; below the line is too optimistic", fontsize=10)
    add_legend(figure, ax, loc="outside lower center", ncols=2)
    return {"predicted": figure}
