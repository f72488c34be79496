from direct import OLD
from manual import run_examples


def test_this_generations_example_runs():
    assert run_examples("docs/keras.md", "Sionna 0.19" if OLD else "Sionna 1.2") == 1
