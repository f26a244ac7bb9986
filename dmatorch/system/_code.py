"""The 5G LDPC code on the data of a resource grid, from Sionna's encoder and decoder."""

import math
from typing import Any

import torch
from torch.nn.functional import pad

from dmatorch.system._constellation import Constellation
from dmatorch.system._grid import ResourceGrid
from dmatorch.system.channels import import_sionna

_CPU = {"precision": "single", "device": "cpu"}
_ITERATIONS_IN_LOOP, _LAST_ITERATIONS = 10, 20
_BITS_AT_ONCE = 2**15


class LDPCCode:
    """The LDPC code of 3GPP TS 38.212, filling each user's data on a `grid`. It needs Sionna.

    Calling it decodes softly, so it is a `decoder=` for `OFDMReceiver`. Whatever labels the
    constellation has, the points carry the bits that TS 38.211 gives them. Data that are too long
    for one code block are dealt to several, a symbol to each in turn. There is no CRC or scrambler.

    Args:
        grid: the frame.
        constellation: that of the data.
        rate: message bits for each coded bit, from 0.2 to 0.92.

    Attributes:
        num_message_bits: k, what one user sends in one frame.
    """

    def __init__(self, grid: ResourceGrid, constellation: Constellation, rate: float = 0.5) -> None:
        if not isinstance(grid, ResourceGrid):
            raise ValueError("a code needs soft bits, which only frames on a grid have")
        if isinstance(rate, bool) or not 0.2 <= rate <= 0.92:
            raise ValueError(f"the code rate must be from 0.2 to 0.92, got {rate!r}")
        self.grid, self.constellation, self.rate = grid, constellation, float(rate)
        self._standard, self._to_standard = constellation.standard_labels()
        bits = constellation.bits_per_symbol
        # The base graph for longer messages has no rate below 1/3.
        longest = 8448 if rate >= 1 / 3 else 3824
        self._blocks = max(math.ceil(grid.num_data / int((longest - 1) / rate / bits)), 1)
        n = math.ceil(grid.num_data / self._blocks) * bits
        k = math.ceil(n * rate)
        if k < 12 or k > 0.925 * n:
            raise ValueError(
                f"{n} coded bits a user are too few for a code of rate {rate:g}; "
                "make the grid larger"
            )
        self._n, self.num_message_bits = n, k * self._blocks
        ldpc = import_sionna().fec.ldpc
        with torch.device("cpu"):
            self._encoder = ldpc.LDPC5GEncoder(k, n, num_bits_per_symbol=bits, **_CPU)
            self._hard = ldpc.LDPC5GDecoder(self._encoder, num_iter=_LAST_ITERATIONS, **_CPU)
            self._soft = ldpc.LDPC5GDecoder(
                self._encoder,
                hard_out=False,
                return_infobits=False,
                num_iter=_ITERATIONS_IN_LOOP,
                **_CPU,
            )

    def encode(self, message: torch.Tensor) -> torch.Tensor:
        """Frames `(..., U, K, T)` of the pilots and the coded bits of `message (..., U, k)`."""
        if message.shape[-1:] != (self.num_message_bits,):
            raise ValueError(
                f"message must have shape (..., U, {self.num_message_bits}), "
                f"got {tuple(message.shape)}"
            )
        if ((message != 0) & (message != 1)).any():
            raise ValueError("message must hold bits, 0 or 1")
        blocks = message.to("cpu", torch.float32).unflatten(-1, (self._blocks, -1))
        coded = self._by_symbol(_each(self._encoder, blocks, self._n)).long()
        labels = (coded << torch.arange(coded.shape[-1], device="cpu").flip(0)).sum(-1)
        return self.grid.place(self._standard.modulate(labels)).to(message.device)

    def fill(self, symbols: torch.Tensor) -> torch.Tensor:
        """Frames like `symbols (..., U, K, T)`, with the first of their data bits as the message.

        That turns frames of random data into frames of random code words.
        """
        bits = self.constellation.bits(symbols[..., ~self.grid.mask]).flatten(-2)
        return self.encode(bits[..., : self.num_message_bits]).to(symbols)

    def __call__(self, llrs: torch.Tensor) -> torch.Tensor:
        """The posterior soft bits `(..., n)` of the data's `llrs (..., n)`. Gradients pass."""
        per_symbol = llrs.unflatten(-1, (-1, self.constellation.bits_per_symbol))
        posterior = self._by_symbol(_each(self._soft, self._by_block(per_symbol), self._n))
        return (posterior @ self._to_standard.mT).flatten(-2).to(llrs)

    def decode(self, llrs: torch.Tensor) -> torch.Tensor:
        """The message `(..., U, k)` behind an estimate's `llrs (..., U, K, T, bits)`."""
        size = (*self.grid.mask.shape, self.constellation.bits_per_symbol)
        if llrs.shape[-3:] != size:
            raise ValueError(f"llrs must end in (K, T, bits) = {size}, got {tuple(llrs.shape)}")
        blocks = self._by_block(llrs.detach()[..., ~self.grid.mask, :].nan_to_num())
        message = _each(self._hard, blocks, self.num_message_bits // self._blocks)
        return message.flatten(-2).to(llrs.device, torch.int64)

    def block_errors(self, llrs: torch.Tensor, symbols: torch.Tensor) -> torch.Tensor:
        """1 where a user's `llrs` do not decode to the coded `symbols`, and else 0: `(..., U)`."""
        wrong = (self.encode(self.decode(llrs)) - symbols).abs() > self.constellation.spacing / 2
        return wrong[..., ~self.grid.mask].any(-1).float()

    def __repr__(self) -> str:
        return f"LDPCCode({self.grid}, {self.constellation}, rate={self.rate:g})"

    def _by_block(self, llrs: torch.Tensor) -> torch.Tensor:
        """`(..., data, bits)` as `(..., blocks, n)`. A block's last symbol may be missing."""
        if llrs.shape[-2] != self.grid.num_data:
            raise ValueError(
                f"this code is for {self.grid.num_data} data symbols a user, got {llrs.shape[-2]}"
            )
        llrs = llrs.to(self._to_standard) @ self._to_standard
        llrs = pad(llrs, (0, 0, 0, -self.grid.num_data % self._blocks))
        return llrs.unflatten(-2, (-1, self._blocks)).transpose(-3, -2).flatten(-2)

    def _by_symbol(self, blocks: torch.Tensor) -> torch.Tensor:
        """`(..., blocks, n)` as `(..., data, bits)`."""
        symbols = blocks.unflatten(-1, (-1, self.constellation.bits_per_symbol))
        return symbols.transpose(-3, -2).flatten(-3, -2)[..., : self.grid.num_data, :]


def _each(coder: Any, blocks: torch.Tensor, length: int) -> torch.Tensor:
    """`coder` on `blocks (..., ·)`, a few at a time; it gives `length` values for each."""
    if not blocks.numel():
        return blocks.new_zeros(*blocks.shape[:-1], length)
    pieces = blocks.reshape(-1, blocks.shape[-1]).split(max(_BITS_AT_ONCE // length, 1))
    with torch.device("cpu"):
        return torch.cat([coder(piece) for piece in pieces]).reshape(*blocks.shape[:-1], length)
