"""What a comparison gives, and its folder."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from dmatorch._core.paths import StrPath, check_folder, staged
from dmatorch.evaluation import Results, save_figure
from dmatorch.files import load_receiver, receiver_record, save_receiver
from dmatorch.training import keep_earlier

_FIGURES = ("nmse", "ser", "predicted", "ber", "bler")
_RECEIVER, _SUMMARY = "receiver.pt", "summary.txt"


@dataclass(frozen=True, kw_only=True, eq=False)
class Comparison:
    """The outcome of `compare_receivers`. Printing it shows the summary.

    Attributes:
        results: every method at every SNR.
        receiver: the one that was learned, or else the one that was given.
        summary: the setting, the tables, what was left out, and where other methods win.
        figures: Matplotlib figures by name, such as "nmse".
    """

    results: Results
    receiver: Any
    summary: str
    figures: dict[str, Figure]

    def __str__(self) -> str:
        return self.summary

    def save(self, folder: StrPath) -> list[str]:
        """Write results.csv, the figures, summary.txt and receiver.pt, and return their names.

        Either all are written or none. A receiver.pt that no comparison wrote there is kept.
        """
        replaces = check_destination(folder, self.receiver)
        names = ["results.csv", *(f"{name}.png" for name in self.figures), _SUMMARY]
        names += [_RECEIVER] * replaces
        earlier = _summary(Path(folder).expanduser())
        with staged(folder, names) as paths:
            self.results.to_csv(paths["results.csv"])
            for name, figure in self.figures.items():
                save_figure(figure, paths[f"{name}.png"])
            mark = ""
            if replaces:
                if (old := Path(folder, _RECEIVER).expanduser()).exists() and _mark(
                    old
                ) not in earlier:
                    keep_earlier(old)
                save_receiver(self.receiver, paths[_RECEIVER])
                mark = f"\n{_mark(paths[_RECEIVER])}\n"
            paths[_SUMMARY].write_text(
                f"{self.summary}\n\nWrote {', '.join(names)}\n{mark}", "utf-8"
            )
        for name in (f"{name}.png" for name in _FIGURES if name not in self.figures):
            if name in earlier:  # It would pass for a figure of these results.
                Path(folder, name).expanduser().unlink(missing_ok=True)
        return names


def check_destination(folder: StrPath, receiver: Any) -> bool:
    """Refuse a folder that cannot take a comparison; return whether receiver.pt is to be written.

    A comparison notes the checksum of its receiver in summary.txt, and replaces no other. An
    earlier release wrote no summary, so the receiver in its folder is replaced after a copy.
    """
    check_folder(folder, ["results.csv", _SUMMARY, _RECEIVER, *(f"{x}.png" for x in _FIGURES)])
    path = Path(folder, _RECEIVER).expanduser()
    if not path.exists() or _mark(path) in _summary(path.parent):
        return True
    if receiver is not None and _holds(path, receiver):
        return False
    beside = {file.name for file in path.parent.iterdir()}
    if {"results.csv", "nmse.png", "ser.png"} <= beside and not {
        _SUMMARY,
        "lightning_logs",
    } & beside:
        return True
    raise ValueError(
        f"{path} would be overwritten, and no comparison wrote it; give another --out, or "
        f"compare it with --receiver {path}"
    )


def _mark(path: Path) -> str:
    with path.open("rb") as file:
        return f"SHA-256 of {_RECEIVER}: {hashlib.file_digest(file, 'sha256').hexdigest()}"


def _summary(folder: Path) -> str:
    path = folder / _SUMMARY
    return path.read_text("utf-8", "replace") if path.is_file() else ""


def _holds(path: Path, receiver: Any) -> bool:
    try:
        return _same(receiver_record(load_receiver(path)), receiver_record(receiver))
    except ValueError:
        return False


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if torch.is_tensor(a) or torch.is_tensor(b):
        return torch.is_tensor(a) and torch.is_tensor(b) and torch.equal(a, b)
    return bool(a == b)
