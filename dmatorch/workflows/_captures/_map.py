"""A map of the paths that were found in a capture."""

from typing import Any

import torch
from matplotlib.figure import Figure

from dmatorch.evaluation import COLOURS, new_figure
from dmatorch.system import Paths
from dmatorch.workflows._captures._noise import spread

_MOST_FRAMES = 200


def plot_paths(paths: Paths) -> Figure:
    """Paths `(B, ..., L)` from above, and their azimuth by frame. Bars are two standard errors."""
    figure, (above, course) = new_figure(1, 2)
    shown, L = spread(len(paths.gain), _MOST_FRAMES), paths.gain.shape[-1]
    values = {name: value[shown].reshape(-1, L).cpu() for name, value in vars(paths).items()}
    frame = torch.arange(len(paths.gain), device="cpu")[shown] + 1
    frame = frame.repeat_interleave(paths.gain[0].numel() // L)[:, None].expand(-1, L)
    azimuth, flat = values["azimuth"], values["elevation"].nan_to_num().cos()
    radius, error = values["distance"] * flat, 2 * values["distance_error"] * flat
    known = radius.isfinite() & azimuth.isfinite()
    reach = 1.2 * float((radius + error)[known].max()) if known.any() else 1.0
    strongest = (torch.arange(L, device="cpu") == 0).expand_as(known)
    for name, chosen, colour in (("other paths", ~strongest, 0), ("strongest path", strongest, 1)):
        style: dict[str, Any] = {"color": COLOURS[colour], "linewidth": 0.8}
        there = chosen & azimuth.isfinite()
        # A path of unknown distance is a ray, and any other a bar along that ray.
        ray, bar = there & ~known, there & known
        for lines, ends, dashes in (
            (ray, torch.tensor([[0], [reach]], device="cpu"), ":"),
            (bar, torch.stack([radius - error, radius + error])[:, bar], "-"),
        ):
            x, y = ends * azimuth[lines].sin(), ends * azimuth[lines].cos()
            above.plot(x, y, linestyle=dashes, alpha=0.5, **style)
        above.plot((radius * azimuth.sin())[bar], (radius * azimuth.cos())[bar], ".", **style)
        degrees, errors = azimuth[there].rad2deg(), 2 * values["azimuth_error"][there].rad2deg()
        course.errorbar(frame[there], degrees, errors, fmt=".", label=name, **style)
    above.plot(0, 0, "ks")
    above.set(xlabel="along the waveguides (m)", ylabel="broadside (m)")
    above.set_aspect("equal", adjustable="datalim")
    above.set_title("seen from above; a dotted ray has no known distance", fontsize=10)
    if not known.any():
        above.set(xlabel="along the waveguides", ylabel="broadside", xticks=[], yticks=[])
    course.set(xlabel="frame", ylabel="azimuth (degrees)")
    course.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    course.legend(fontsize=9)
    return figure
