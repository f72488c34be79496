"""Draws channel impulse responses from Sionna's models, for one base station and all users.

Each source maps (batch, time steps, sampling frequency) to Sionna's pair
a [batch, 1, M, num_tx, streams, paths, steps] and tau [batch, 1, num_tx, paths].
`config.CHANNELS` names one of the builders here for each channel.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from sionna.phy import channel, config
from sionna.phy.channel import tr38901

from . import plugins
from .config import LinkConfig
from .framework import Tensor, framework, permute, reshape

Source = Callable[[int, int, float], tuple[Tensor, Tensor]]


def _arrays(link: LinkConfig) -> dict[str, object]:
    def array(rows: int, columns: int, dual: bool, pattern: str) -> tr38901.AntennaArray:
        polarization = ("dual", "cross") if dual else ("single", "V")
        return tr38901.AntennaArray(rows, columns, *polarization, pattern, link.carrier_frequency)

    dual = link.streams_per_user % 2 == 0
    return {
        "carrier_frequency": link.carrier_frequency,
        "ut_array": array(1, link.streams_per_user // (1 + dual), dual, "omni"),
        "bs_array": array(*link.array, "38.901"),
        "direction": "uplink",
    }


def system_level(link: LinkConfig) -> Source:
    """Users are dropped anew in the sector for every slot."""
    raw = not link.normalized
    arguments = {**_arrays(link), "enable_pathloss": raw, "enable_shadow_fading": raw}
    if link.channel != "rma":
        arguments["o2i_model"] = "low"
    kind = {"umi": tr38901.UMi, "uma": tr38901.UMa, "rma": tr38901.RMa}[link.channel]

    # A model keeps state from its first topology, which not every Sionna can reset.
    kept = None
    if framework().name == "torch" and hasattr(kind, "reset_topology"):
        from .fast.drawing import speed_up

        speed_up(kept := kind(**arguments))

    def draw(batch: int, steps: int, rate: float) -> tuple[Tensor, Tensor]:
        if kept is None:
            model = kind(**arguments)
        else:
            model = kept
            model.reset_topology()
        model.set_topology(
            *channel.gen_single_sector_topology(
                batch,
                link.num_tx,
                link.channel,
                min_ut_velocity=link.speed,
                max_ut_velocity=link.speed,
            )
        )
        a, tau = model(steps, rate)
        return a, tau

    return draw


def _as_users(a: Tensor, tau: Tensor, users: int) -> tuple[Tensor, Tensor]:
    """Regroup a batch of single-user draws."""
    a = reshape(a, -1, users, 1, a.shape[2], *a.shape[4:])
    return permute(a, (0, 2, 3, 1, 4, 5, 6)), reshape(tau, -1, 1, users, tau.shape[-1])


def cdl(link: LinkConfig) -> Source:
    """A CDL model has fixed angles, so each user gets a random direction in a 120 degree sector."""
    arguments = {**_arrays(link), "min_speed": link.speed, "max_speed": link.speed}
    fw = framework()
    build = partial(tr38901.CDL, link.channel[-1].upper(), link.delay_spread, **arguments)

    def one_by_one(orientations: Tensor, steps: int, rate: float) -> tuple[Tensor, Tensor]:
        paths = [build(bs_orientation=facing)(1, steps, rate) for facing in orientations]
        a, tau = (fw.concat(list(part), 0) for part in zip(*paths, strict=True))
        return a, tau

    draw_users: Callable[[Tensor, int, float], tuple[Tensor, Tensor]] = one_by_one
    if fw.name == "torch":
        from .fast.drawing import TurnedCdl

        if TurnedCdl.can_serve(model := build()):
            draw_users = TurnedCdl(model)

    def draw(batch: int, steps: int, rate: float) -> tuple[Tensor, Tensor]:
        orientations = np.zeros((batch * link.num_tx, 3), link.real_type)
        orientations[:, 0] = config.np_rng.uniform(-math.pi / 3, math.pi / 3, len(orientations))
        a, tau = draw_users(fw.tensor(orientations, "cpu"), steps, rate)
        return _as_users(a, tau, link.num_tx)

    return draw


def tdl(link: LinkConfig) -> Source:
    model = tr38901.TDL(
        link.channel[-1].upper(),
        link.delay_spread,
        link.carrier_frequency,
        min_speed=link.speed,
        max_speed=link.speed,
        num_rx_ant=link.num_bs_antennas,
        num_tx_ant=link.streams_per_user,
        rx_corr_mat=_correlation(link),
    )
    fw = framework()

    def draw(batch: int, steps: int, rate: float) -> tuple[Tensor, Tensor]:
        a, tau = model(batch * link.num_tx, steps, rate)
        a, tau = _as_users(a, tau, link.num_tx)
        # The line of sight has one phase on all antennas; steer each user its own way.
        sine = np.sin(config.np_rng.uniform(-math.pi / 3, math.pi / 3, (batch, 1, 1, link.num_tx)))
        phase = np.exp(1j * math.pi * np.arange(link.num_bs_antennas)[:, None] * sine)
        steer = link.channel in ("tdl-d", "tdl-e")
        return a * fw.constant(phase[..., None, None, None], a) if steer else a, tau

    return draw


def _correlation(link: LinkConfig) -> Tensor:
    return (
        channel.exp_corr_mat(link.correlation, link.num_bs_antennas) if link.correlation else None
    )


def rayleigh(link: LinkConfig) -> Source:
    sizes = link.num_bs_antennas, link.num_tx, link.streams_per_user
    model = channel.RayleighBlockFading(1, *sizes)
    correlate = channel.KroneckerModel(None, _correlation(link))

    def draw(batch: int, steps: int, rate: float) -> tuple[Tensor, Tensor]:
        a, tau = model(batch, 1, rate)
        return reshape(correlate(reshape(a, batch, sizes[0], -1)), batch, 1, *sizes, 1, 1), tau

    return draw


def plugin(link: LinkConfig) -> Source:
    make = plugins.find(link.channel)
    with plugins.theirs(link.channel):
        model = make(link, **(link.channel_options or {}))

    def draw(batch: int, steps: int, rate: float) -> tuple[Tensor, Tensor]:
        with plugins.theirs(link.channel):
            a, tau = model(batch, steps, rate)
        wanted = [batch, 1, link.num_bs_antennas, link.num_tx, link.streams_per_user]
        if len(a.shape) != 7 or [*a.shape[:5], a.shape[6]] != [*wanted, steps]:
            raise plugins.PluginError(
                f"{link.channel} must give path coefficients of shape {[*wanted, 'paths', steps]}, "
                f"got {list(a.shape)}"
            )
        return a, tau

    return draw


def source(link: LinkConfig) -> Source:
    build: Callable[[LinkConfig], Source] = globals()[str(link.model.builder)]
    return build(link)
