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


def test_every_block_refuses_a_keyword_that_it_does_not_use():
    for kind in {type(block) for block, _ in keras_blocks().values()}:
        with pytest.raises(TypeError, match="did you mean 'precision'"):
            kind(precison="double")


def test_those_of_any_vector_width_load_and_can_be_copied():
    blocks = keras_blocks()
    wanted = {name: tf.nest.flatten(block(*inputs)) for name, (block, inputs) in blocks.items()}
    for release, count in (("beee39d-16-bytes", 11), ("beee39d-64-bytes", 11), ("c6d064f", 13)):
        with lzma.open(ROOT / f"tests/data/saved-blocks/{release}-keras.pkl.xz") as file:
            stored = pickle.load(file)
        assert list(stored) == list(blocks)[:count]
        for name, loaded in stored.items():
            block = loaded if "16" in release else copy.deepcopy(loaded)
            got = tf.nest.flatten(block(*blocks[name][1]))
            for ours, theirs in zip(got, wanted[name], strict=True):
                np.testing.assert_array_equal(ours, theirs, name)
    assert b"_Fused" not in pickle.dumps(blocks["decoder"][0])
