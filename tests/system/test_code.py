"""The LDPC code on a grid, against Sionna's own encoder and mapper."""

import pytest
import torch

from dmatorch import PSK, QAM, ResourceGrid
from dmatorch.system import LDPCCode
from dmatorch.system.channels import import_sionna
from tests.helpers import seeded

pytest.importorskip("sionna")


def message_for(code, count):
    return torch.randint(2, (count, 1, code.num_message_bits), generator=seeded())


@pytest.mark.parametrize("labels", ["gray", "38.211"])
def test_one_block_is_what_sionna_sends(labels):
    grid, phy = ResourceGrid.block(1, 4), import_sionna()
    code = LDPCCode(grid, QAM(16, labels=labels))
    message = message_for(code, 3)
    coded = phy.fec.ldpc.LDPC5GEncoder(104, 208, num_bits_per_symbol=4)(message.float())
    expected = phy.mapping.Mapper("qam", 4)(coded)
    assert torch.allclose(code.encode(message)[..., ~grid.mask], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("K", "constellation", "rate"),
    [(8, PSK(8), 0.5), (246, QAM(16), 0.3), (245, QAM(16), 0.3), (123, QAM(64), 0.92)],
    ids=["PSK", "two blocks", "the longest block", "a short last block"],
)
def test_noisy_frames_decode_and_lost_ones_are_counted(K, constellation, rate):
    code = LDPCCode(ResourceGrid.block(1, K), constellation, rate)
    message = message_for(code, 2)
    sent, noise = code.encode(message), constellation.spacing**2 / (5 if rate < 0.9 else 20)
    y = sent + noise**0.5 * torch.randn(sent.shape, dtype=sent.dtype, generator=seeded(1))
    llrs, data = constellation.llrs(y, noise), ~code.grid.mask
    bits, soft = constellation.bits(sent[..., data]).flatten(-2), llrs[..., data, :].flatten(-2)
    assert code.num_message_bits == pytest.approx(rate * bits.shape[-1], rel=0.01)
    assert ((soft > 0) != bits).any()
    assert ((code(soft) > 0) == bits).all()
    assert torch.equal(code.decode(llrs), message)
    llrs[1] = 0
    assert code.block_errors(llrs, sent).tolist() == [[0], [1]]


def test_bad_input_is_named():
    grid = ResourceGrid.block(1, 4)
    with pytest.raises(ValueError, match="code rate must be from"):
        LDPCCode(grid, QAM(4), 0.1)
    with pytest.raises(ValueError, match="too few"):
        LDPCCode(ResourceGrid.block(1, 1, 4), QAM(4))
    with pytest.raises(ValueError, match=r"message must have shape \(..., U, 52\)"):
        LDPCCode(grid, QAM(4)).encode(torch.zeros(1, 50))
    with pytest.raises(ValueError, match="for 52 data symbols"):
        LDPCCode(grid, QAM(4))(torch.zeros(1, 100))
