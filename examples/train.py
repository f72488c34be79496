"""Learns rho and tau for 8 iterations on UMi, then tries them on channels it has not seen.

It runs on Sionna 2 with the Torch module, and on Sionna 1.2 with the Keras layer.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pjadmm import scenarios
from pjadmm.links import Uplink
from pjadmm.links.framework import Block, Tensor, framework

ITERATIONS = 8
OPTIONS: dict[str, Any] = {
    "num_bits_per_symbol": 4,
    "max_iter": ITERATIONS,
    "tol": 0,
    "learn": True,
}
LINK = {"num_bs_antennas": 64, "num_users": 16, "num_ofdm_symbols": 3, "pilot_symbols": []}
UNSEEN = {"umi": "-9:1.5:-4.5", "uma": "-9:2:-3", "cdl-b": "-8:2:-2"}  # Eb/N0 in dB
RATE = 0.05


def torch_trainer(link: Uplink) -> tuple[Block, Callable[..., Tensor]]:
    import torch

    from pjadmm.receivers import PJADMMEqualizer

    block = PJADMMEqualizer(link.resource_grid, link.stream_management, device="cpu", **OPTIONS)
    optimizer = torch.optim.Adam(block.parameters(), RATE)

    def step(x: Tensor, y: Tensor, h: Tensor, no: Tensor) -> Tensor:
        x_hat, _ = block(y, h, 0.0, no)
        loss = (x_hat - x.flatten(-2)).abs().square().mean(-1).log().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        return loss.detach()

    return block, step


def keras_trainer(link: Uplink) -> tuple[Block, Callable[..., Tensor]]:
    import keras
    import tensorflow as tf

    from pjadmm.receivers.keras import PJADMMEqualizer

    block = PJADMMEqualizer(link.resource_grid, link.stream_management, **OPTIONS)
    optimizer = keras.optimizers.Adam(RATE)

    def step(x: Tensor, y: Tensor, h: Tensor, no: Tensor) -> Tensor:
        with tf.GradientTape() as tape:
            x_hat, _ = block(y, h, 0.0, no)
            error = tf.abs(x_hat - tf.reshape(x, x_hat.shape)) ** 2
            loss = tf.reduce_mean(tf.math.log(tf.reduce_mean(error, -1)))
        optimizer.apply(tape.gradient(loss, block.trainable_weights), block.trainable_weights)
        return loss

    return block, tf.function(step)


def train(steps: int, drops: int) -> dict[str, list[float]]:
    """Minimise each user's log mean square error. Return the factors on rho and tau."""
    link = Uplink(
        {**LINK, "num_subcarriers": 8, "subcarrier_spacing": 480e3, "num_ofdm_symbols": 1}
    )
    block, step = (torch_trainer if framework().name == "torch" else keras_trainer)(link)
    pool = [link.draw(4, seed=1000 + i) for i in range(drops)]
    points = np.linspace(-9, -4, drops)
    losses = []
    for i in range(steps):
        draw = pool[i % drops]
        y, no = link.observe(draw, float(points[i % drops]))
        losses.append(float(step(draw.x, y, draw.h, no)))
    print(
        f"Mean square error: {10 * np.mean(losses[:drops]) / np.log(10):.2f} dB in the first pass"
    )
    print(
        f"Mean square error: {10 * np.mean(losses[-drops:]) / np.log(10):.2f} dB in the last pass"
    )
    logs = {"rho_scale": block.log_rho, "tau_scale": block.log_tau}
    return {
        name: np.exp(framework().numpy(w)).astype(float).round(3).tolist()
        for name, w in logs.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--blocks", type=int, default=480, help="per point; 0 skips the test")
    parser.add_argument("--out", type=Path, default=Path("results/train"))
    arguments = parser.parse_args()
    learned = train(arguments.steps, max(arguments.steps // 20, 1))
    print(learned)
    short = {"name": "pjadmm", "max_iter": ITERATIONS, "tol": 0}
    receivers = [
        {**short, "label": "automatic"},
        {**short, **learned, "label": "learned"},
        "lmmse-fast",
    ]
    for channel, ebno_db in UNSEEN.items() if arguments.blocks else ():
        scenario = {
            "ebno_db": ebno_db,
            "receivers": receivers,
            "link": {**LINK, "channel": channel},
            "stop": {"max_blocks": arguments.blocks},
            "latency": {"repeats": 0},
        }
        for row in scenarios.run(scenario, arguments.out / channel).summary[:2]:
            gain = [row[key] and round(row[key], 2) for key in ("gain_db", "gain_low", "gain_high")]
            print(f"{channel}, {row['receiver']}: gain over LMMSE {gain[0]} dB, within {gain[1:]}")


if __name__ == "__main__":
    main()
