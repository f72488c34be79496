"""A keyword that a block does not use is refused."""

import inspect

import pytest
from sionna.phy.fec import ldpc
from tiny import LINK

from pjadmm import receivers
from pjadmm.links import Uplink

BLOCKS = sorted(set(receivers.__all__) - {"PJADMMWarning", "Grant"})


@pytest.mark.parametrize("name", BLOCKS)
def test_every_block_names_the_keyword_that_is_nearest_to_a_misspelt_one(name):
    block = getattr(receivers, name)
    wanted = "max_iter" if name == "PJADMM" else "precision"
    with pytest.raises(TypeError, match=f"did you mean '{wanted}'"):
        block(**{wanted[:-1]: 1})
    with pytest.raises(TypeError, match=f"{name} has no option 'xyz'; it takes .*{wanted}"):
        block(xyz=1)


def test_the_receiver_takes_no_keyword_that_only_its_detector_has():
    link = Uplink(LINK)
    parts = link.waveform.coder, link.resource_grid, link.stream_management
    own, detectors = (
        inspect.signature(block.__init__).parameters.keys()
        for block in (receivers.PJADMMReceiver, receivers.PJADMMDetector)
    )
    assert {"hard_out", "constellation"} <= detectors - own
    for keyword in detectors - own:
        with pytest.raises(TypeError, match=f"option '{keyword}'"):
            receivers.PJADMMReceiver(*parts, **{keyword: False})


def test_sionnas_own_keywords_and_those_of_a_subclass_still_arrive():
    class Named(receivers.LDPC5GDecoder):
        def __init__(self, *args, label, **kwargs):
            super().__init__(*args, **kwargs)
            self.label = label

    encoder = receivers.LDPC5GEncoder(k=40, n=160, bg="bg2", precision="double", name="coder")
    assert isinstance(encoder, ldpc.LDPC5GEncoder) and encoder.precision == "double"
    assert Named(encoder, label="mine", num_iter=3).num_iter == 3
