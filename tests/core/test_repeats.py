import pytest
import torch

from dmatorch._core.repeats import repeat_groups
from dmatorch.system.channels import ClusteredChannels
from tests.helpers import seeded


def gaussian(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex64, generator=seeded(seed))


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize(("count", "K", "N"), [(40, 2, 4), (1000, 8, 16)])
def test_shuffled_snapshots_are_grouped_by_their_channel(count, K, N, noise):
    origin = torch.arange(count).repeat(4)[torch.randperm(4 * count, generator=seeded(1))]
    snapshots = gaussian(count, K, N)[origin] + noise * gaussian(4 * count, K, N, seed=2)
    groups = repeat_groups(1e-12 * snapshots * gaussian(4 * count, 1, 1, seed=3))
    first = {}
    assert groups.tolist() == [first.setdefault(c, i) for i, c in enumerate(origin.tolist())]


def test_exact_and_noisy_repeats_are_both_found_among_single_frames():
    H = gaussian(100, 4, 4)
    groups = repeat_groups(torch.cat([H, H[:10], H[10:20] + 0.03 * gaussian(10, 4, 4, seed=1)]))
    assert groups.tolist() == [*range(100), *range(20)]


@pytest.mark.parametrize("size", [(1, 1), (1, 2), (1, 3), (2, 2)])
def test_independent_frames_of_tiny_arrays_stay_apart(size):
    assert torch.equal(repeat_groups(gaussian(3000, *size)), torch.arange(3000))


def test_independent_frames_that_are_alike_stay_apart():
    sight = torch.exp(6j * torch.rand(500, 1, 1, generator=seeded()) * torch.arange(8))
    urban = ClusteredChannels((1, 4), num_subcarriers=2).sample(2000, generator=seeded())
    for H in (sight, urban):
        assert len(repeat_groups(H).unique()) > 0.99 * len(H)


def test_a_slowly_moving_user_is_not_one_channel():
    angles = torch.linspace(0, 3, 1000)[:, None, None]
    groups = repeat_groups(torch.exp(1j * angles * torch.arange(16)))
    assert groups.bincount().max() < 50


def test_a_long_run_of_copies_does_not_fall_apart():
    assert not repeat_groups(gaussian(1, 2, 4) * gaussian(18_000, 1, 1, seed=1)).any()


def test_snapshots_with_timing_offsets_are_one_channel():
    H = ClusteredChannels((4, 4)).sample(60, generator=seeded()).repeat(5, 1, 1)
    slopes = torch.rand(300, 1, 1, generator=seeded(1))
    groups = repeat_groups(H * torch.exp(2j * slopes * torch.arange(8)[:, None]))
    assert torch.equal(groups, torch.arange(60).repeat(5))
