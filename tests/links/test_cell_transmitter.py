"""What a grant sends, against Sionna's transmitter and py3gpp."""

import numpy as np
import py3gpp
import pytest
import standard
import torch
from cells import bits_for, carrier_of, config_of
from sionna.phy import mapping, nr

from pjadmm.links import CellTransmitter
from pjadmm.receivers import Grant

CONFIGS = {
    "plain": {},
    "two code blocks of unequal length": {"size": 11, "mcs": 27, "table": 2, "n_size_bwp": 11},
    "data beside the DMRS": {"dmrs": {"num_cdm_groups_without_data": 1}, "ports": (1,)},
    "precoded": {"ports": (2, 3), "num_antenna_ports": 4, "precoding": "codebook", "tpmi": 9},
    "mini-slot": {"mapping_type": "B", "symbol_allocation": [3, 7], "mcs": 20},
    "type 2, double": {
        "ports": (1, 4, 7, 11),
        "dmrs": {"config_type": 2, "length": 2, "num_cdm_groups_without_data": 3},
    },
    "identities": {"rnti": 65535, "dmrs": {"n_id": [40000, 65535], "n_scid": 1}},
}


@pytest.mark.parametrize("keys", CONFIGS.values(), ids=CONFIGS)
def test_from_resource_block_0_it_sends_what_sionna_sends(keys):
    carrier = carrier_of(n_cell_id=500, slot_number=13)
    config = config_of(carrier, **keys)
    wanted, bits = nr.PUSCHTransmitter(config)(2)
    (grid,) = CellTransmitter(carrier)([Grant(config)], [bits[:, 0]])
    first, count = config.symbol_allocation
    own = grid[:, :, first : first + count, : config.num_subcarriers]
    torch.testing.assert_close(own, wanted[:, 0])
    assert torch.count_nonzero(grid) == torch.count_nonzero(own)


@pytest.mark.parametrize(
    "size, table, mcs",
    [(24, 1, 2), (100, 3, 0), (120, 1, 1), (50, 1, 4), (7, 1, 28), (25, 2, 27)],
)
def test_every_redundancy_version_is_coded_as_the_standard_says(size, table, mcs):
    carrier = carrier_of(size, n_cell_id=77)
    config = config_of(carrier, rnti=1234, size=size, mcs=mcs, table=table)
    order, coderate = int(config.tb.num_bits_per_symbol), float(config.tb.target_coderate)
    (bits,) = bits_for([Grant(config)], 1)
    assert bits.shape[1] == py3gpp.nrTBS(standard.NAMES[order], 1, size, 144, coderate)
    n = size * 144 * order
    scrambling = py3gpp.nrPRBS(1234 * 2**15 + 77, n)
    for rv in range(4):
        coded = standard.transport_block(bits[0], coderate, n, order, rv) ^ scrambling.astype(int)
        (grid,) = CellTransmitter(carrier)([Grant(config, rv)], [bits])
        data = np.delete(grid[0, 0].numpy(), [2, 11], 0).ravel()
        np.testing.assert_allclose(data, mapping.Mapper("qam", order)(coded), atol=1e-6)


@pytest.mark.parametrize("config_type", [1, 2])
def test_the_dmrs_is_counted_from_common_resource_block_0(config_type):
    """Sionna's is right for an allocation that starts there, so a part of that is the oracle."""
    keys = {"ports": (3,), "dmrs": {"config_type": config_type}}
    keys["dmrs"]["num_cdm_groups_without_data"] = config_type + 1
    wide = config_of(carrier_of(40, slot_number=3), size=40, **keys).dmrs_grid[0].T
    carrier = carrier_of(12, n_start_grid=20)
    grants = [Grant(config_of(carrier, start=25, size=3, **keys))]
    (grid,) = CellTransmitter(carrier)(grants, bits_for(grants, 1), slot_number=23)
    np.testing.assert_allclose(grid[0, 0, [2, 11], 60:96], wide[[2, 11], 300:336], atol=1e-6)


def test_a_grant_keeps_what_its_config_said():
    config = config_of(carrier_of())
    grant = Grant(config)
    bits = bits_for([grant], 1)
    (before,) = CellTransmitter(carrier_of())([grant], bits)
    config.n_start_bwp, config.n_rnti, config.tb.mcs_index, config.dmrs.n_scid = 3, 9, 1, 1
    assert torch.equal(CellTransmitter(carrier_of())([grant], bits)[0], before)


def test_bad_grants_and_bits_are_named():
    carrier = carrier_of()
    config = config_of(carrier, rnti=5)
    for keys, cause in (
        ({"rv": 4}, "rv must be from 0 to 3"),
        ({"harq_process": -1}, "harq_process must be from 0 to 31"),
        ({"user": 0}, "only with a PUSCHTransmitter"),
    ):
        with pytest.raises(ValueError, match=cause):
            Grant(config, **keys)
    with pytest.raises(TypeError, match="needs Sionna's PUSCHConfig"):
        Grant(carrier)

    send = CellTransmitter(carrier)
    size = Grant(config).tb_size
    for bits, cause in (
        ([], "a tensor for each of 1 grants"),
        ([torch.zeros(2, size + 1)], r"bits of grant 0 \(n_rnti 5\) must have shape"),
        ([torch.full((2, size), 0.5)], "must be 0 or 1"),
    ):
        with pytest.raises(ValueError, match=cause):
            send([Grant(config)], bits)

    config._transform_precoding = True  # past Sionna's own refusal
    with pytest.raises(NotImplementedError, match="n_rnti 5: transform precoding"):
        Grant(config)
