"""Layers and decoders that are saved whole, by this release and by the earlier ones."""

import copy
import lzma
import pickle

import numpy as np
import pytest
import tensorflow as tf
from direct import OLD
from manual import ROOT
from saved_blocks import keras_blocks

pytestmark = [
    pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning"),
    pytest.mark.skipif(OLD, reason="needs Sionna 1.2"),
]


def test_those_of_any_vector_width_load_and_can_be_copied():
    blocks = keras_blocks()
    wanted = {name: tf.nest.flatten(block(*inputs)) for name, (block, inputs) in blocks.items()}
    for width in (16, 64):
        with lzma.open(
            ROOT / f"tests/data/saved-blocks/beee39d-{width}-bytes-keras.pkl.xz"
        ) as file:
            stored = pickle.load(file)
        assert stored.keys() == blocks.keys()
        for name, loaded in stored.items():
            block = copy.deepcopy(loaded) if width == 64 else loaded
            got = tf.nest.flatten(block(*blocks[name][1]))
            for ours, theirs in zip(got, wanted[name], strict=True):
                np.testing.assert_array_equal(ours, theirs, name)
    assert b"_Fused" not in pickle.dumps(blocks["decoder"][0])
