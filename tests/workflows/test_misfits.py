import math
from types import SimpleNamespace

import pytest
import torch

from dmatorch import QAM, ResourceGrid, Scenario, Sensing, simulate
from dmatorch.system import PSK
from dmatorch.system.hardware import DMA
from dmatorch.workflows import find_misfits

ONE = torch.ones(1, dtype=torch.complex64)
CAUSES = ("--axes", "frequency offset", "data differ", "conjugate", "check --qam", "DC")


def draw(seed=0, B=24, K=8, T=10, P=32, grid=QAM(16)):  # noqa: B008
    generator = torch.Generator().manual_seed(seed)

    def gaussian(*shape):
        return torch.randn(shape, dtype=torch.complex64, generator=generator)

    def symbols(*shape):
        return grid.sample(shape, generator=generator).index_fill(-1, torch.tensor(0), 1)

    def noisy(y, snr_db=20):
        return y + gaussian(*y.shape) * y.std() * 10 ** (-snr_db / 20)

    F = (1j + gaussian(P, 16).sgn()) / 2
    w, s = gaussian(B, K, 16) @ F.mT, symbols(B, T)
    y = s[:, None, :, None] * w[:, :, None]
    return SimpleNamespace(F=F, w=w, s=s, y=y, gaussian=gaussian, symbols=symbols, noisy=noisy)


def turn(turns):
    return torch.exp(1j * math.tau * turns)


def named(misfits):
    assert misfits
    return [cause for cause in CAUSES if cause in " ".join(misfits)]


@pytest.mark.parametrize("grid", [QAM(4), QAM(1024), PSK(16)], ids=repr)
@pytest.mark.parametrize(
    "sizes", [{}, {"B": 1}, {"K": 1, "T": 3, "P": 17}, {"T": 60, "B": 2, "K": 2}]
)
def test_sound_frames_are_not_doubted(grid, sizes):
    d = draw(grid=grid, **sizes)
    for snr_db in (3, 40):
        assert find_misfits(d.noisy(d.y, snr_db), d.F, ONE) == []
        assert find_misfits(d.noisy(d.y, snr_db), d.F, ONE, constellation=grid) == []


def test_a_repeated_payload_and_zeroed_guard_subcarriers_are_no_misfit():
    d = draw()
    y = d.noisy(d.s[:1, None, :, None] * d.w[:, :, None])
    y[:, [0, 1, 4, 7]] = 0
    assert find_misfits(y, d.F, ONE, constellation=QAM(16)) == []


@pytest.mark.parametrize(
    ("turns", "sizes"),
    [
        (0.01, {}),
        (-0.08, {"grid": QAM(64)}),
        (0.02, {"B": 1}),
        (0.02, {"P": 16, "grid": PSK(2)}),
        (1e-3, {"T": 200, "B": 4}),
    ],
)
def test_an_offset_between_symbols_is_measured(turns, sizes):
    d = draw(**sizes)
    y = d.noisy(d.y * turn(turns * torch.arange(d.y.shape[2]))[:, None])
    misfits = find_misfits(y, d.F, ONE, constellation=sizes.get("grid", QAM(16)))
    assert named(misfits) == ["frequency offset"]
    assert float(misfits[0].split("offset of ")[1].split()[0]) == pytest.approx(turns, rel=0.1)


@pytest.mark.parametrize("state_major", [False, True])
def test_an_offset_between_states_is_not_blamed_on_f(state_major):
    d = draw()
    time = (
        torch.arange(320).reshape(32, 10).mT if state_major else torch.arange(320).reshape(10, 32)
    )
    each = torch.linspace(-0.9, 0.7, 24).reshape(-1, 1, 1, 1) / 320
    misfits = find_misfits(d.noisy(d.y * turn(each * time)), d.F, ONE)
    assert named(misfits) == ["frequency offset"]
    assert "calibrate" not in " ".join(misfits)


def test_an_offset_is_found_in_frames_of_pilots_alone():
    d = draw(T=4)
    y = d.noisy(d.w[:, :, None] * turn(0.1 * torch.arange(4))[:, None])
    assert named(find_misfits(y, d.F, ONE.expand(4))) == ["frequency offset"]


@pytest.mark.parametrize("sizes", [{}, {"P": 16}, {"K": 64, "B": 3}, {"K": 2}])
@pytest.mark.parametrize("flat", [False, True])
def test_other_data_on_each_subcarrier_point_to_the_grid(sizes, flat):
    d = draw(**sizes)
    w = d.w[:, :1] if flat else d.w
    misfits = find_misfits(d.noisy(d.symbols(*d.y.shape[:3])[..., None] * w[:, :, None]), d.F, ONE)
    assert named(misfits) == ["--axes", "data differ"]
    assert "--ofdm" in misfits[0]


@pytest.mark.parametrize(
    "fault",
    [
        lambda d: d.y + 0.5 * draw(1).y,
        lambda d: d.y * turn(0.002 * torch.arange(8)[:, None] * torch.arange(10))[..., None],
        lambda d: d.y * turn(0.03 * d.gaussian(24, 1, 10, 1).real),
    ],
    ids=["second user", "timing drift", "phase noise"],
)
def test_no_cause_is_named_that_the_data_do_not_show(fault):
    d = draw()
    assert named(find_misfits(d.noisy(fault(d)), d.F, ONE, constellation=QAM(16))) == []


@pytest.mark.parametrize("where", [slice(None), 3])
@pytest.mark.parametrize("level", [1, 10])
def test_a_dc_offset_is_named(where, level):
    d = draw()
    y = d.noisy(d.y)
    y[:, where] += level * d.y.std()
    misfits = find_misfits(y, d.F, ONE, constellation=QAM(16))
    assert named(misfits) == ["DC"]


def test_noise_alone_is_a_misfit():
    d = draw()
    assert "no signal" in find_misfits(d.gaussian(*d.y.shape), d.F, ONE)[0]


def test_faults_of_f_are_told_apart():
    d = draw()
    y = d.noisy(d.y)
    assert "rows reversed" in find_misfits(y, d.F.flip(0), ONE)[0]
    assert "moved up by one" in find_misfits(y, d.F.roll(1, 0), ONE)[0]
    misfits = find_misfits(y, d.F + 0.1 * d.gaussian(32, 16), ONE)
    assert (named(misfits), "dmatorch calibrate" in misfits[0]) == ([], True)

    wide = DMA((4, 4), frequencies=torch.linspace(27.8e9, 28.2e9, 8), quality_factor=50)(d.F)
    y = d.noisy(wide.apply(d.gaussian(24, 8, 16))[:, :, None] * d.s[:, None, :, None])
    assert named(find_misfits(y, d.F, ONE)) == []
    assert find_misfits(y, wide, ONE) == []

    chains = Sensing(d.F[:8], num_chains=4)
    y = d.noisy(chains.apply(d.gaussian(24, 8, 16))[:, :, None] * d.s[:, None, :, None])
    assert find_misfits(y, chains, ONE) == []
    assert "chain by chain" in find_misfits(y.unflatten(-1, (8, 4)).mT.flatten(-2), chains, ONE)[0]


def uplink(snr_db=15, users=2, **options):
    generator = torch.Generator().manual_seed(0)
    places = (0, 1, 7, 8) if users <= 4 else range(users)
    grid = ResourceGrid.block(users, 8, pilot_symbols=places, guard=(1, 0))
    sensing = Sensing(draw().F[:8], num_chains=4)
    frames = Scenario(grid=grid, constellation=QAM(16), **options).draw(8, generator=generator)
    return simulate(frames, sensing, snr_db, generator=generator).y, sensing, grid


@pytest.mark.parametrize("snr_db", [-5, 5, 20, 40])
@pytest.mark.parametrize(
    "options", [{"users": 1}, {"users": 3, "power_spread_db": 20}, {"users": 6}, {"users": 8}]
)
def test_sound_ofdm_frames_are_not_doubted(snr_db, options):
    assert find_misfits(*uplink(snr_db, **options), constellation=QAM(16)) == []


def test_faults_of_ofdm_frames_are_told_apart():
    def found(y, sensing, grid, order=16):
        (misfit,) = find_misfits(y, sensing, grid, constellation=QAM(order))
        return misfit

    y, sensing, grid = uplink()
    spikes = 3 * y.std() * torch.eye(8)[..., None, None]
    assert find_misfits(y + spikes[0], sensing, grid, constellation=QAM(16)) == []  # It is empty.
    assert named([found(y + spikes[3], sensing, grid)]) == ["DC"]
    assert "check their order" in found(y.flip(1), sensing, grid)
    assert "not 1 user(s)" in found(y, sensing, uplink(users=1)[2])
    assert "conjugate of F" in found(y, sensing.with_weights(sensing.weights.conj()), grid)
    assert "they fit 16-QAM" in found(y, sensing, grid, 4)
    assert "add --frequency-offset" in found(*uplink(max_frequency_offset=0.02))
    assert named([found(y.roll(3, 2), sensing, grid)]) == []
