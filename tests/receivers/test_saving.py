"""Blocks that are saved whole, by this release and by the earlier ones."""

import copy
import io
import lzma
import pickle
import pickletools
from functools import cache

import pytest
import torch
from manual import ROOT
from saved_blocks import torch_blocks
from sionna.phy.fec.ldpc import LDPC5GEncoder
from tiny import LINK

from pjadmm import receivers
from pjadmm.links import Uplink
from pjadmm.receivers import PJADMM, LDPC5GDecoder
from pjadmm.receivers.support import saving

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")
STORED = ROOT / "tests" / "data" / "saved-blocks"
blocks = cache(torch_blocks)


def through_torch(block):
    file = io.BytesIO()
    torch.save(block, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


def assert_works_as_new(name, loaded):
    new, inputs = blocks()[name]
    assert type(loaded) is type(new) and loaded.state_dict().keys() == new.state_dict().keys()
    with torch.no_grad():
        torch.testing.assert_close(loaded(*inputs), new(*inputs), rtol=0, atol=0, msg=name)


@pytest.mark.parametrize(
    "file, count",
    [
        ("18741e7", 4),
        ("beee39d-16-bytes", 15),
        ("beee39d-32-bytes", 15),
        ("beee39d-64-bytes", 15),
        ("c6d064f", 24),
    ],
)
def test_blocks_of_every_release_and_vector_width_load_and_can_be_saved_again(file, count):
    with lzma.open(STORED / f"{file}.pt.xz") as source:
        stored = torch.load(io.BytesIO(source.read()), weights_only=False)
    assert len(stored) == count
    for name, loaded in stored.items():
        assert_works_as_new(name, loaded)
        assert_works_as_new(name, through_torch(loaded))


def test_every_public_block_is_among_those_that_are_saved():
    saved = {type(block).__name__ for block, _ in blocks().values()}
    assert saved == set(receivers.__all__) - {"PJADMMWarning", "Grant"}


def test_a_link_of_format_2_draws_and_decodes_as_a_new_one():
    with lzma.open(STORED / "c6d064f-link.pkl.xz") as source:
        stored = pickle.load(source)
    new = Uplink(LINK | {"csi": "adaptive"}, {"name": "pjadmm", "rounds": 2})
    assert stored.link == new.link
    sent, decoded = stored(4, 30.0)
    assert torch.equal(sent, decoded)


@pytest.mark.parametrize(
    "clone", [through_torch, copy.deepcopy, lambda block: pickle.loads(pickle.dumps(block))]
)
def test_every_block_is_the_same_after_a_round_trip(clone):
    for name, (block, inputs) in blocks().items():
        with torch.no_grad():
            block(*inputs)
        assert_works_as_new(name, clone(block))


def test_a_saved_block_names_no_table():
    """Whatever it names, later releases must be able to load."""
    modules = set()
    for block, inputs in blocks().values():
        with torch.no_grad():
            block(*inputs)
        found = pickletools.genops(pickle.dumps(block, protocol=2))
        modules |= {name for code, name, _ in found if code.name == "GLOBAL" and "pjadmm" in name}
    helpers = {name.split()[1] for name in modules} - {
        type(b).__name__ for b, _ in blocks().values()
    }
    assert helpers == {"Layout", "Options", "Spreading", "_Given", "_CellOptions", "SoftBuffers"}


class Counting(LDPC5GDecoder):
    def __init__(self):
        super().__init__(LDPC5GEncoder(50, 100))
        self.note = "mine"


def test_what_a_user_has_added_or_changed_is_kept():
    decoder = Counting()
    decoder.num_iter = 3
    decoder.register_forward_hook(lambda block, inputs, bits: bits + 2)
    twin = copy.deepcopy(decoder)
    assert (twin.note, twin.num_iter) == ("mine", 3) and twin(-torch.ones(100)).eq(2).all()


def test_a_block_of_a_later_release_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(saving, "FORMAT", saving.FORMAT + 1)
        saved = pickle.dumps(PJADMM())
    with pytest.raises(ValueError, match=f"format {saving.FORMAT + 1}; upgrade pjadmm"):
        pickle.loads(saved)
