"""Sends what a slot's grants ask for, as the phones of a scheduled cell do."""

from collections.abc import Sequence

import numpy as np

from ..receivers.torch.cell.grant import Grant  # explains a wrong Sionna before the others fail

# isort: split
import torch
from sionna.phy import Block, nr
from torch import Tensor

from ..receivers.ldpc.code import qam_moments
from ..receivers.nr.grant import RESOURCE_BLOCK, Carrier
from ..receivers.nr.schedule import check_on_carrier, name_of
from ..receivers.support.arrays import host


def _checked(name: str, grant: Grant, bits: Tensor) -> np.ndarray:
    values = host(torch.as_tensor(bits).detach().float())
    if values.ndim != 2 or values.shape[1] != grant.tb_size:
        raise ValueError(
            f"the bits of {name} must have shape [batch_size, tb_size] = "
            f"[batch_size, {grant.tb_size}], got {list(values.shape)}"
        )
    if ((values != 0) & (values != 1)).any():
        raise ValueError(f"the bits of {name} must be 0 or 1")
    return values.astype(np.uint8)


def _allocation(grant: Grant, carrier: Carrier, bits: np.ndarray) -> np.ndarray:
    """Return its allocation [batch, ports, symbols, subcarriers]; see TS 38.211, 6.3.1."""
    buffers = grant.code.encode(bits)
    coded = np.concatenate([buffers[:, i, x] for i, x in enumerate(grant.rate_matching())], 1)
    signs = 1.0 - 2 * (coded ^ grant.scrambling(carrier))

    # The symbols take the layers in turn, and fill the REs by subcarrier first.
    shape = len(bits), grant.num_data_symbols, grant.num_layers, grant.num_bits_per_symbol
    real, imag, _ = qam_moments(signs.reshape(shape))
    layers = np.repeat(grant.pilots(carrier)[None], len(bits), 0)
    layers[..., grant.is_data()] = (real + 1j * imag).swapaxes(1, 2)
    return layers if grant.precoder is None else np.einsum("pl,bltf->bptf", grant.precoder, layers)


class CellTransmitter(Block):
    """Makes the grid of each user of a slot. It needs Sionna 2; see `CellReceiver` for an example.

    Args:
        carrier_config: Sionna's `CarrierConfig`, which is read in each call.
        precision, device: as for any of Sionna's blocks. It computes on the host.

    Inputs:
        grants: a list of each user's `Grant`.
        bits: a list with a tensor [batch_size, tb_size] for each.
        slot_number: in place of the carrier's. It may count on beyond the frame.

    Outputs:
        grids: one [batch_size, num_antenna_ports, num_symbols_per_slot, 12 * n_size_grid] for each
            grant, which is 0 outside its allocation.
    """

    def __init__(
        self,
        carrier_config: nr.CarrierConfig,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__(precision=precision, device=device)
        Carrier.of(carrier_config, None)
        self.carrier_config = carrier_config

    __call__ = torch.nn.Module.__call__  # `Block` would try to convert the grants

    def forward(
        self, grants: Sequence[Grant], bits: Sequence[Tensor], slot_number: int | None = None
    ) -> list[Tensor]:
        return self.call(grants, bits, slot_number)

    @torch.compiler.disable
    def call(
        self, grants: Sequence[Grant], bits: Sequence[Tensor], slot_number: int | None = None
    ) -> list[Tensor]:
        carrier = Carrier.of(self.carrier_config, slot_number)
        check_on_carrier(grants, carrier)
        if len(bits) != len(grants):
            raise ValueError(
                f"bits needs a tensor for each of {len(grants)} grants, got {len(bits)}"
            )
        grids = []
        for index, (grant, own) in enumerate(zip(grants, bits, strict=True)):
            sent = _allocation(grant, carrier, _checked(name_of(index, grant), grant, own))
            shape = *sent.shape[:2], carrier.symbols, RESOURCE_BLOCK * len(carrier.resource_blocks)
            grid = torch.zeros(shape, dtype=self.cdtype, device=self.device)
            symbols = slice(grant.symbols.start, grant.symbols.stop)
            subcarriers = carrier.subcarriers(grant.resource_blocks)
            grid[..., symbols, subcarriers] = torch.from_numpy(sent).to(grid)
            grids.append(grid)
        return grids
