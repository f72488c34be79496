import pytest
from direct import OLD
from manual import run_examples, shrunk


def test_this_generations_example_runs():
    assert run_examples("docs/guides/keras.md", "Sionna 0.19" if OLD else "Sionna 1.2") == 1


@pytest.mark.skipif(OLD, reason="its link needs Sionna 1.2")
def test_the_readmes_swap_runs_with_the_import_that_it_names():
    def for_keras(code):
        return shrunk(code).replace("pjadmm.receivers import", "pjadmm.receivers.keras import")

    assert run_examples("README.md", "for Keras: from pjadmm.receivers.keras", for_keras) == 1
