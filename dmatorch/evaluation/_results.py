"""A sweep's numbers: rows, the printed table and the CSV file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dmatorch._core.paths import StrPath
from dmatorch.evaluation._csv import VERSION, read_rows
from dmatorch.evaluation._setting import AXES
from dmatorch.files import write_csv

_LABELS = {
    "nmse_db": "NMSE of G (dB)",
    "predicted_nmse_db": "Predicted NMSE of G (dB)",
    "ser": "Symbol error rate",
    "ber": "Bit error rate before decoding",
    "bler": "Block error rate",
    "bit_information": "Information in the soft bits (bits a symbol)",
    "net_rate": "Sum rate net of training (bit/s/Hz)",
    "sum_rate": "Sum rate while data are sent (bit/s/Hz)",
    "least_rate": "Rate of the weakest user (bit/s/Hz)",
    "radiated_power": "Radiated power (1 is one element at the feed)",
    "iterations": "Iterations",
    "seconds": "Time per frame (s)",
}
_MARKS = {
    "*": "single frames dominate this mean: see the medians too",
    "!": "has invalid or undefined frames: see the CSV",
}


@dataclass(frozen=True)
class Results:
    """One row, a plain dict, for each method and each value of the quantity `over`.

    A row holds `method`, the swept value, `snr_db`, `snr_convention`, `states_sent`, `runs` and
    `invalid`, the count of frames that the receiver flagged. Those stay in the means, with an NMSE
    and an SER of 1. Each metric (`nmse_db`, `ser`, `iterations`, `seconds` per frame, and a
    method's own) has its mean, a 95% interval in `*_low` and `*_high`, and in `*_undefined` the
    count of frames where it was NaN. Metrics in dB also have `*_median` with its interval, `*_p10`,
    `*_p90` and `*_heavy_tailed`, which is 1 where single frames dominate the mean.

    A method that predicts its own error has the metric `predicted_nmse_db`. Where recorded
    channels repeat, `distinct_channels` counts them, and the intervals rest on that count. On a
    grid, each metric is a mean over the users, and soft bits add `ber`, `bit_information` and,
    with a code, `bler`. For sequences, `runs` counts those, of `num_frames` frames each, and a
    run's value is the mean over its last `num_scored`.
    """

    over: str
    rows: list[dict[str, Any]]

    @property
    def methods(self) -> list[str]:
        """The methods' names, in order."""
        return list(dict.fromkeys(row["method"] for row in self.rows))

    def column(self, name: str, method: str) -> np.ndarray:
        """One method's values of a column, in the order of the sweep; NaN where it has none."""
        if method not in self.methods:
            raise ValueError(f"there is no method {method!r}, only {self.methods}")
        if not any(name in row for row in self.rows):
            raise ValueError(f"there is no column {name!r}, only {self._columns()}")
        return np.array([row.get(name, math.nan) for row in self.rows if row["method"] == method])

    def table(self, metric: str = "nmse_db", *, methods: Sequence[str] | None = None) -> str:
        """The means as text, a method a line, with the widest 95% interval of each line."""
        values = list(dict.fromkeys(row[self.over] for row in self.rows))
        digits, width_digits = (".2f", ".2f") if "_db" in metric else (".3g", ".1g")
        heads = [value if isinstance(value, str) else f"{value:g}" for value in values]
        lines, marks = [[axis_label(self), *heads, "widest 95% ±"]], set[str]()
        for method in methods or self.methods:
            cells, widths = dict.fromkeys(values, ""), []
            rows = [row for row in self.rows if row["method"] == method]
            for row, mean in zip(rows, self.column(metric, method), strict=True):
                if math.isnan(mean):
                    continue
                mark = "*" if row.get(f"{metric}_heavy_tailed") else ""
                if row["invalid"] or row.get(f"{metric}_undefined"):
                    mark += "!"
                marks.update(mark)
                cells[row[self.over]] = f"{mean:{digits}}{mark}"
                widths += [abs(row.get(f"{metric}_{end}", mean) - mean) for end in ("low", "high")]
            if widths:
                lines.append([method, *cells.values(), f"{np.max(widths):{width_digits}}"])
        fewest = min(self.rows, key=lambda row: row["runs"])
        runs = "frames"
        if "num_frames" in fewest:
            runs = f"sequences of {fewest['num_frames']} frames"
        title = f"{metric_label(metric)}, {fewest['runs']} {runs} a point"
        if fewest.get("num_scored", 1) > 1:
            title += f", over the last {fewest['num_scored']} of each"
        if "distinct_channels" in fewest:
            title += f", which are repeated snapshots of {fewest['distinct_channels']} channels"
        notes = [f"{mark} {words}" for mark, words in _MARKS.items() if mark in marks]
        return "\n".join([title, *aligned(lines), *notes])

    def to_csv(self, path: StrPath) -> None:
        """Write the rows atomically, with the format's version in each."""
        names = self._columns()
        cells = ([*map(row.get, names), self.over, VERSION] for row in self.rows)
        write_csv(path, [*names, "swept", "format_version"], cells)

    @classmethod
    def from_csv(cls, path: StrPath) -> Self:
        """Read what `to_csv` wrote in any release, also after a spreadsheet saved it again."""
        return cls(*read_rows(path))

    def _columns(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.rows for name in row))


def aligned(lines: Sequence[Sequence[str]]) -> list[str]:
    """Cells as lines of text, the first column flush left and the others flush right."""
    sizes = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return [
        "  ".join([first.ljust(sizes[0]), *map(str.rjust, rest, sizes[1:])])
        for first, *rest in lines
    ]


def axis_label(results: Results) -> str:
    """The swept quantity in words, which always name the SNR convention."""
    convention, levels = results.rows[0]["snr_convention"], {row["snr_db"] for row in results.rows}
    if results.over == "snr_db":
        return f"{convention.capitalize()} SNR (dB)"
    level = f"{levels.pop():g} dB " if len(levels) == 1 else ""
    return f"{AXES.get(results.over, results.over)}, at {level}{convention} SNR"


def metric_label(metric: str) -> str:
    """A column's name in words."""
    if metric.endswith("_median"):
        return f"Median {metric_label(metric.removesuffix('_median'))}"
    return _LABELS.get(metric, metric)
