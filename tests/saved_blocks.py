"""One of each block with inputs for it, to save whole and to compare with when it is loaded.

As a program, it writes a file of `data/saved-blocks` with whichever pjadmm is on the path.
"""

import inspect
import io
import lzma
import pickle
import sys

import numpy as np
from grids import make_grid, sent_over

from pjadmm.receivers.support.installed import sionna_major


def noisy_llrs(encoder, shape, sigma):
    rng = np.random.default_rng(0)
    bits = rng.integers(2, size=(*shape, encoder.k)).astype("f")
    sent = 2 * np.asarray(encoder(bits)) - 1
    return (2 * (sent + sigma * rng.normal(size=sent.shape)) / sigma**2).astype("f")


def decoders(ours):
    """By name: the block, and its inputs."""
    from sionna.phy import nr
    from sionna.phy.fec import ldpc

    code = ldpc.LDPC5GEncoder(100, 200, 4)
    transport = nr.TBEncoder(104, 240, 104 / 240, 4, n_rnti=[1, 2], n_id=[7, 7])
    words = [noisy_llrs(code, [8], 0.7)]
    blocks = [noisy_llrs(transport, [4, 2], 0.7)]
    soft = {"hard_out": False, "return_infobits": False, "num_iter": 3, "precision": "double"}
    return {
        "decoder": (ours.LDPC5GDecoder(code), words),
        "soft layered decoder": (ours.LDPC5GDecoder(code, cn_schedule="layered", **soft), words),
        "min-sum decoder": (ours.LDPC5GDecoder(code, "minsum", num_iter=2), words),
        "transport decoder": (ours.TBDecoder(transport), blocks),
        "layered transport decoder": (ours.TBDecoder(transport, 2, cn_schedule="layered"), blocks),
    }


def equalizers(ours, mimo, ofdm):
    """Those that the first release had."""
    rg, sm = make_grid("plain", ofdm, mimo)
    grid = list(sent_over(rg, sm, [4, 4, 4], [1, 1])[0])
    systems = [grid[0][:, 0, :, 0, 0], grid[1][:, 0, :, :, 0, 0, 0], 0.02 * np.eye(6) + 0j]
    learned = {"num_bits_per_symbol": 4, "max_iter": 8, "learn": True}
    return {
        "module": (ours.PJADMM(**learned), systems),
        "equalizer": (ours.PJADMMEqualizer(rg, sm, **learned), grid),
        "detector": (ours.PJADMMDetector("bit", "maxlog", rg, sm, "qam", 4, hard_out=True), grid),
        "symbol detector": (ours.PJADMMDetector("symbol", "app", rg, sm, "qam", 4), grid),
    }


def later_equalizers(ours, mimo, ofdm):
    rg, sm = make_grid("cells with own pilots", ofdm, mimo)
    y, h, err_var, no = sent_over(rg, sm, [2, 2, 2, 2], [1, 1])[0]
    prior = np.random.default_rng(0).normal(size=(2, 4, 1, 2 * int(rg.num_data_symbols)))
    mixed = ours.PJADMMEqualizer(rg, sm, num_bits_per_symbol=[2, 4, 2, 6], fallback=True)
    informed = ours.PJADMMDetectorWithPrior("bit", "app", rg, sm, 2, "qam", 2)
    return {
        "mixed equalizer": (mixed, [y, h, err_var, no]),
        "detector with a prior": (informed, [y, h, prior, err_var, no]),
    }


def chains(ours):
    from pjadmm.links import Uplink

    sizes = {"channel": "rayleigh", "num_bs_antennas": 4, "num_users": 3, "num_subcarriers": 12}
    sizes |= {"num_ofdm_symbols": 6, "csi": "ls", "interpolation": "lin"}
    found = {}
    for name, keys, options in (
        ("ofdm", {"modulation": "qpsk"}, {"rounds": 3, "cn_schedule": "layered"}),
        ("pusch", {"waveform": "pusch", "mcs_index": 6}, {"feedback": "hard", "num_bp_iter": 9}),
    ):
        link = Uplink(sizes | keys)
        slots = link.draw(12, seed=1)
        y, no = link.observe(slots, 4.0)
        arguments = link.waveform.coder, link.resource_grid, link.stream_management
        inputs = [y, *link.estimate(y, slots.h, no), no]
        found[f"{name} receiver"] = ours.PJADMMReceiver(*arguments, **options), inputs
        found[f"{name} estimator"] = link.waveform.estimator(), [y, no]
    return found


def fixed_point_decoders(ours):
    from sionna.phy import nr
    from sionna.phy.fec import ldpc

    code = ldpc.LDPC5GEncoder(100, 200, 4)
    transport = nr.TBEncoder(104, 240, 104 / 240, 4, n_rnti=[1, 2], n_id=[7, 7])
    return {
        "fixed-point decoder": (
            ours.LDPC5GDecoder(code, fixed_point=True),
            [noisy_llrs(code, [8], 0.7)],
        ),
        "fixed-point transport decoder": (
            ours.TBDecoder(transport, fixed_point=True),
            [noisy_llrs(transport, [4, 2], 0.7)],
        ),
    }


def blocks_of_format_2(ours):
    """The public blocks and the calls that format 1 did not have."""
    from pjadmm.links import Uplink

    sizes = {"channel": "rayleigh", "num_bs_antennas": 4, "num_users": 2, "num_subcarriers": 12}
    sizes |= {"num_ofdm_symbols": 6}
    rng = np.random.default_rng(0)
    symbols = (rng.normal(size=(3, 10, 2)) @ [1, 1j]).astype("F")
    bits = rng.integers(2, size=(3, 100)).astype("f")
    found = fixed_point_decoders(ours) | {
        "demapper": (ours.Demapper("app", "qam", 4), [symbols, np.float32(0.3)]),
        "encoder": (ours.LDPC5GEncoder(100, 200, 4), [bits]),
    }
    for name, keys, estimator, options in (
        ("ofdm", {"modulation": "qpsk"}, ours.AdaptiveChannelEstimator, {}),
        ("pusch", {"waveform": "pusch"}, ours.PUSCHAdaptiveChannelEstimator, {"fixed_point": True}),
    ):
        link = Uplink(sizes | keys)
        inputs = list(link.observe(link.draw(6, seed=1), 4.0))
        arguments = link.waveform.coder, link.resource_grid, link.stream_management
        found[f"{name} adaptive estimator"] = estimator(link.resource_grid), inputs
        found[f"{name} receiver from y"] = ours.PJADMMReceiver(*arguments, **options), inputs
    found["sionna's pusch receiver"] = ours.PUSCHReceiver(link.waveform.coder), inputs
    return found


def torch_blocks():
    import torch
    from sionna.phy import mimo, ofdm

    from pjadmm import receivers

    found = equalizers(receivers, mimo, ofdm)
    for name in ("module", "equalizer"):
        found[name][0].log_rho.data += torch.linspace(-0.3, 0.3, 8)
    if hasattr(receivers, "PJADMMReceiver"):
        found |= later_equalizers(receivers, mimo, ofdm) | decoders(receivers) | chains(receivers)
    if hasattr(receivers, "AdaptiveChannelEstimator"):
        found |= blocks_of_format_2(receivers)
    found = {
        name: (block, [torch.as_tensor(x) for x in inputs])
        for name, (block, inputs) in found.items()
    }
    if hasattr(receivers, "CellReceiver"):
        import cells

        carrier = cells.carrier_of(4)
        grants = cells.grants_of(carrier, {"size": 2})
        y, _ = cells.slot(carrier, grants)
        found["cell receiver"] = receivers.CellReceiver(carrier, rounds=2), [y, grants]
    return found


def keras_blocks():
    from sionna.phy import mimo, ofdm

    from pjadmm.receivers import keras

    found = equalizers(keras, mimo, ofdm) | later_equalizers(keras, mimo, ofdm) | decoders(keras)
    if "fixed_point" in inspect.signature(keras.TBDecoder).parameters:
        found |= fixed_point_decoders(keras)
    return found


def saved_after_a_call():
    if sionna_major() != 2:
        blocks = keras_blocks()
        for block, inputs in blocks.values():
            block(*inputs)
        return pickle.dumps({name: block for name, (block, _) in blocks.items()})

    import torch

    blocks = torch_blocks()
    with torch.no_grad():
        for block, inputs in blocks.values():
            block(*inputs)
    file = io.BytesIO()
    torch.save({name: block for name, (block, _) in blocks.items()}, file)
    return file.getvalue()


if __name__ == "__main__":
    with lzma.open(sys.argv[1], "wb") as target:
        target.write(saved_after_a_call())
