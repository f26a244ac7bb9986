import pytest
import torch

from dmatorch import QAM, ResourceGrid, Scenario, Sensing, transmit
from dmatorch.system.channels import IIDChannels
from tests.helpers import distance, seeded


def test_block_pilots_are_orthogonal():
    for in_turn in (False, True):
        pilots = ResourceGrid.block(3, 2, in_turn=in_turn).pilots[:, 0]
        assert torch.allclose(
            pilots @ pilots.mH, torch.eye(3) * (1 if in_turn else 3) + 0j, atol=1e-6
        )


def test_a_comb_with_guards():
    grid = ResourceGrid.comb(2, 10, 4, pilot_symbols=(1,), spacing=3, guard=(1, 2), dc=True)
    assert grid.active.nonzero().flatten().tolist() == [1, 2, 3, 4, 6, 7]
    assert [user[:, 1].nonzero().flatten().tolist() for user in grid.pilots] == [[3, 6], [1, 4, 7]]
    assert grid.num_data == 6 * 4 - 5
    data = QAM(4).sample((5, 2, 19), generator=seeded())
    assert torch.equal(grid.place(data)[..., ~grid.mask], data)
    assert torch.equal(grid.place(data)[0][:, grid.mask], grid.pilots[:, grid.mask])


def test_what_lies_outside_the_mask_does_not_count():
    grid = ResourceGrid.comb(1, 4)
    assert ResourceGrid(grid.pilots.masked_fill(~grid.mask, torch.nan), grid.mask) == grid
    assert grid != ResourceGrid.block(1, 4)


def test_grids_that_cannot_tell_the_users_apart_are_refused_with_the_reason():
    pilots, mask = torch.ones(2, 40, 4, dtype=torch.complex64), torch.zeros(40, 4, dtype=bool)
    mask[:, :2] = True
    with pytest.raises(ValueError, match="linearly dependent"):
        ResourceGrid(pilots, mask)
    pilots[0, 20:] = pilots[1, :20] = 0
    with pytest.raises(ValueError, match="near subcarrier 0"):
        ResourceGrid(pilots, mask)
    pilots[1] = 0
    with pytest.raises(ValueError, match=r"users \[1\] send no pilot"):
        ResourceGrid(pilots, mask)
    with pytest.raises(ValueError, match="at least 3 pilots"):
        ResourceGrid.block(3, 4, pilot_symbols=(0, 1))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ResourceGrid.comb(3, 8, spacing=2), "spacing"),
        (lambda: ResourceGrid.comb(1, 8, 10), "pilot_symbols"),
        (lambda: ResourceGrid.block(1, 8, guard=(4, 4)), "leaves none"),
        (lambda: ResourceGrid.block(1, 10**9), "too large"),
        (lambda: ResourceGrid(torch.ones(1, 2, 3) + 0j, torch.ones(3, 2) > 0), "mask"),
        (lambda: Scenario(grid=ResourceGrid.block(1, 4)), "K = 4"),
        (lambda: Scenario(power_spread_db=3), "no grid"),
    ],
)
def test_bad_arguments_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_users_add_up_as_the_model_says():
    scenario = Scenario(
        channels=IIDChannels(4, 6),
        grid=ResourceGrid.block(3, 4, 5, dc=True),
        power_spread_db=20,
        max_frequency_offset=0.03,
    )
    H, m, s, offset = frames = scenario.draw(400, generator=seeded())
    sensing = Sensing(torch.randn(2, 6, dtype=torch.complex64, generator=seeded()), num_chains=2)
    turn = torch.exp(2j * torch.pi * offset[..., None] * torch.arange(5))
    G = frames.effective_channel
    expected = torch.einsum("bukt,but,bukn,in->bkti", s, turn, G, sensing.matrix)
    assert (
        distance(transmit(H, m, s, sensing, per_user=True, frequency_offset=offset), expected)
        < 1e-5
    )
    assert 10 * H[:, :, 0].var((0, 2)).log10() == pytest.approx([0, -10, -20], abs=0.3)
    assert offset.abs().max() == pytest.approx(0.03, rel=0.01)
    assert not H[:, :, 2].any()
