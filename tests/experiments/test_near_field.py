import runpy
from pathlib import Path

STUDY = Path(__file__).parents[2] / "experiments" / "near_field.py"


def test_four_paths_on_a_long_line_come_near_their_bound():
    study = runpy.run_path(str(STUDY))
    dma, paths = study["line"](), study["four_paths"](4, study["seeded"](0))
    F = dma.beamformer(32, generator=study["seeded"](1))().detach()
    words = study["locate"](study["send"](dma, paths.channel(dma), F, study["seeded"](2)), paths)
    error, bound = (float(word.rstrip(",")) for word in words.split()[0:4:3])
    assert error < -31
    assert abs(error - bound) < 2
