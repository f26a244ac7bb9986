"""What is measured of every estimate: one value for each frame."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import torch

from dmatorch.analysis import Truth, ber, bit_information, nmse, ser
from dmatorch.receivers import Estimate
from dmatorch.system import QAM, Constellation, Scenario
from dmatorch.system.channels import import_sionna

_LONGEST_MESSAGE = {True: 8448, False: 3840}  # In TS 38.212, for rates of at least 1/3 and below.
_DECODED_AT_ONCE = 2**18  # Coded bits.


def scores(estimate: Estimate, truth: Truth, code_rate: float | None) -> dict[str, Any]:
    """By metric; None for one that this estimate does not allow. On a grid, users are averaged."""
    scenario, s = truth.setting.scenario, truth.frames.symbols
    constellation, grid = scenario.constellation, scenario.grid
    errors = nmse(estimate.effective_channel, truth.frames.effective_channel)
    values = {"nmse_db": errors, "predicted_nmse_db": estimate.predicted_nmse}
    if grid is None:
        values["ser"] = ser(estimate.symbols, s, constellation, num_pilots=truth.num_pilots)
        return values | {"iterations": estimate.iterations}
    if grid.num_data:
        values["ser"] = ser(estimate.symbols, s, constellation, grid=grid)
        if (llrs := getattr(estimate, "llrs", None)) is not None:
            information = bit_information(llrs, s, constellation, grid)
            values["ber"] = ber(llrs, s, constellation, grid)
            values["lost_bits"] = (constellation.bits_per_symbol - information).clamp(min=0)
            if code_rate is not None:
                data = ~grid.mask
                signs = 2 * constellation.bits(s[..., data]) - 1
                values["bler"] = block_errors(scenario, code_rate)(llrs[..., data, :] * signs)
    means = {name: None if x is None else x.mean(-1) for name, x in values.items()}
    return means | {"iterations": estimate.iterations}


def block_errors(scenario: Scenario, code_rate: float) -> Callable[[torch.Tensor], torch.Tensor]:
    """Whether each user's data `(B, U)` fail to decode, from LLRs `(B, U, data, bits)`.

    Those must be positive where they favour the true bit. Any bits are a codeword of the 5G LDPC
    code under some scrambling sequence, so the frames need not be encoded: the LLRs are
    descrambled to one fixed codeword, and decoded.
    """
    if scenario.grid is None:
        raise ValueError("code_rate needs soft bits, which only frames on a grid have")
    if isinstance(code_rate, bool) or not 0.2 <= code_rate <= 0.92:
        raise ValueError(f"code_rate must be from 0.2 to 0.92, got {code_rate!r}")
    return _decoder(scenario.constellation, scenario.grid.num_data, float(code_rate))


def standard_labels(constellation: Constellation) -> tuple[Constellation, torch.Tensor]:
    """The same points under TS 38.211's labels, and the matrix that takes LLRs to those bits."""
    standard = constellation
    if isinstance(constellation, QAM):
        standard = QAM(constellation.order, labels="38.211")
    with torch.device("cpu"):
        own, other = (
            2.0 * labels.bits(standard.points) - 1 for labels in (constellation, standard)
        )
    return standard, own.mT @ other / constellation.order


@lru_cache(maxsize=4)
def _decoder(constellation: Constellation, num_data: int, rate: float) -> Callable:
    bits, ldpc = constellation.bits_per_symbol, import_sionna().fec.ldpc
    longest = _LONGEST_MESSAGE[rate > 0.334]
    blocks = math.ceil(num_data / int(longest / rate / bits))
    n = num_data // max(blocks, 1) * bits
    if (k := math.ceil(n * rate)) < 12 or k > 0.925 * n:
        raise ValueError(
            f"{n} coded bits a user are too few for a code of rate {rate:g}; make the grid larger"
        )
    order, place = standard_labels(constellation)[1].abs(), {"precision": "single", "device": "cpu"}
    with torch.device("cpu"):
        encoder = ldpc.LDPC5GEncoder(k, n, num_bits_per_symbol=bits, **place)
        decoder = ldpc.LDPC5GDecoder(encoder, num_iter=20, **place)
        message = torch.randint(2, (1, k), generator=torch.Generator().manual_seed(0)).float()
        signs = 2 * encoder(message) - 1

    def failed(agreement: torch.Tensor) -> torch.Tensor:
        llrs = (agreement.to(order).nan_to_num() @ order).flatten(-2)[..., : blocks * n]
        parts = (signs * llrs.reshape(-1, n)).split(max(_DECODED_AT_ONCE // n, 1))
        with torch.device("cpu"):
            wrong = torch.cat([(decoder(part) != message).any(-1) for part in parts])
        return wrong.reshape(*agreement.shape[:2], blocks).any(-1).float()

    return failed
