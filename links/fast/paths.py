"""Computes step 11 of TR 38.901 as one matrix product, from Sionna's own rays and phases.

A path's coefficient is a sum over its rays. Only the steering phase of a ray depends on where an
element is, so for each path it is `[positions, rays] @ [rays, everything else]`.

In the shapes, L stands for the links [batch, transmitters, receivers], P is the paths, N the rays
of a path, of which the last is the line of sight, and T the time steps.
"""

import math
from typing import NamedTuple

import torch
from sionna.phy.channel import tr38901
from torch import Tensor

# TR 38.901, Table 7.5-5: the sub-cluster of each ray of the two strongest clusters, and its delay
_SUB_CLUSTER = (0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 1, 1, 0, 0)
_SUB_DELAYS = (0.0, 1.28, 2.56)  # in cluster delay spreads
_STRONGEST = 2


class Paths(NamedTuple):
    """Holds the paths, in the order of their delays."""

    delays: Tensor  # [L, P]
    cluster: Tensor  # [L, P]
    has_ray: Tensor | None  # [L, P, rays of a cluster]; None if each has all


class ArrayElements(NamedTuple):
    """Describes an array whose elements are some polarisations at some positions."""

    array: tr38901.PanelArray
    positions: Tensor  # [positions, 3]
    position: Tensor  # [antennas]
    polarisation: Tensor  # [antennas]

    @classmethod
    def of(cls, array: tr38901.PanelArray) -> "ArrayElements":
        positions, position = array.ant_pos.unique(dim=0, return_inverse=True)
        polarisation = torch.zeros_like(position)
        if array.polarization == "dual":
            polarisation[array.ant_ind_pol2] = 1
        return cls(array, positions, position, polarisation)


class End(NamedTuple):
    """Holds what the array at one end makes of each ray."""

    panel: ArrayElements
    direction: Tensor  # [L, P, N, 3], a unit vector
    steering: Tensor  # [L, P, N, positions]
    field: Tensor  # [L, P, N, polarisations, 2], along theta and phi


def phasor(angle: Tensor) -> Tensor:
    """Return exp(j angle); the real functions are many times faster on a CPU."""
    return torch.complex(angle.cos(), angle.sin())


def _paths(rays: tr38901.Rays, spread: Tensor | None) -> Paths:
    """List the paths.

    With a cluster delay `spread` [L], each of the two strongest clusters gives three paths.
    """
    if spread is None:
        order = rays.delays.argsort(dim=-1)
        return Paths(rays.delays.gather(-1, order), order, None)

    strongest = getattr(rays, "strongest_cluster_indices", None)
    if strongest is None:
        strongest = rays.powers.argsort(dim=-1, descending=True)[..., :_STRONGEST]
    others = rays.powers.scatter(-1, strongest, -math.inf).argsort(dim=-1, descending=True)
    cluster = torch.cat([*[strongest] * len(_SUB_DELAYS), others[..., :-_STRONGEST]], -1)

    # Each path's sub-cluster [P], or -1 for a whole cluster
    split = [sub for sub in range(len(_SUB_DELAYS)) for _ in range(_STRONGEST)]
    sub = cluster.new_tensor(split + [-1] * (cluster.shape[-1] - len(split)))
    offsets = spread.new_tensor([*_SUB_DELAYS, 0.0])[sub]
    delays = rays.delays.gather(-1, cluster) + offsets * spread[..., None]

    order = delays.argsort(dim=-1)
    has_ray = (sub[:, None] < 0) | (sub[:, None] == sub.new_tensor(_SUB_CLUSTER))
    return Paths(delays.gather(-1, order), cluster.gather(-1, order), has_ray[order])


def _by_path(x: Tensor, paths: Paths) -> Tensor:
    """Turn [L, clusters, ...] into [L, P, ...]."""
    index = paths.cluster.reshape(*paths.cluster.shape, *[1] * (x.dim() - 4))
    return x.gather(3, index.expand(-1, -1, -1, -1, *x.shape[4:]))


def _angles(of_rays: Tensor, of_sight: Tensor, paths: Paths) -> Tensor:
    """Return an angle of each ray of each path, as [L, P, N]."""
    of_sight = of_sight[..., None, None].expand(*paths.cluster.shape, 1)
    return torch.cat([_by_path(of_rays, paths), of_sight], -1)


def _rotation(orientation: Tensor) -> Tensor:
    """Return the rotation [..., 3, 3] from local to global coordinates (7.1-4).

    The angles are the bearing, the downtilt and the slant.
    """
    cos_a, cos_b, cos_c = orientation.cos().unbind(-1)
    sin_a, sin_b, sin_c = orientation.sin().unbind(-1)
    entries = (
        cos_a * cos_b,
        cos_a * sin_b * sin_c - sin_a * cos_c,
        cos_a * sin_b * cos_c + sin_a * sin_c,
        sin_a * cos_b,
        sin_a * sin_b * sin_c + cos_a * cos_c,
        sin_a * sin_b * cos_c - cos_a * sin_c,
        -sin_b,
        cos_b * sin_c,
        cos_b * cos_c,
    )
    return torch.stack(entries, -1).unflatten(-1, (3, 3))


def _end(
    panel: ArrayElements, orientation: Tensor, theta: Tensor, phi: Tensor, wavenumber: Tensor
) -> End:
    """Describe one end of the link.

    Its `orientation` is [L or 1, 3], and the rays' zeniths and azimuths are [L, P, N].
    """
    sin_theta, cos_theta = theta.sin(), theta.cos()
    sin_phi, cos_phi = phi.sin(), phi.cos()
    direction = torch.stack([sin_theta * cos_phi, sin_theta * sin_phi, cos_theta], -1)

    # Each ray in the array's own coordinates, and its phase at each position there
    rotation = _rotation(orientation)
    local = (direction.flatten(3, 4) @ rotation).reshape(direction.shape)
    steering = phasor(local @ (wavenumber * panel.positions.T))

    # Each polarisation's field in those coordinates: [L, P, N, polarisations]
    x, y, z = local.unbind(-1)
    angles = z.clamp(-1, 1).acos(), torch.atan2(y, x)
    array = panel.array
    elements = (
        [array.ant_pol1, array.ant_pol2] if array.polarization == "dual" else [array.ant_pol1]
    )
    fields = [element.field(*angles) for element in elements]
    along_theta, along_phi = (torch.stack(part, -1) for part in zip(*fields, strict=True))

    # It turns by the angle psi (7.1-15), which the array's own vertical makes with the global one.
    up_x, up_y, up_z = rotation[..., None, None, :, 2].unbind(-1)
    psi = torch.atan2(
        up_y * cos_phi - up_x * sin_phi,
        up_z * sin_theta - cos_theta * (up_x * cos_phi + up_y * sin_phi),
    )
    turned = torch.complex(along_theta, along_phi) * phasor(-psi)[..., None]
    return End(panel, direction, steering, torch.view_as_real(turned))


def _attenuation(loss_db: Tensor) -> Tensor:
    return 10 ** (-loss_db / 20)


def _coupling(
    phases: Tensor, rays: tr38901.Rays, paths: Paths, k_factor: Tensor, sight: Tensor
) -> Tensor:
    """Return how each ray couples the polarisations (7.5-28 to 7.5-30), as [L, P, N, 2, 2].

    `k_factor` [L] is 0 without a line of sight, and `sight` [L] is the phase of that ray.
    """
    amplitude = (rays.powers / phases.shape[-2] / (1 + k_factor[..., None])).sqrt()[..., None]
    blocked = getattr(rays, "blockage_loss_db", None)
    if blocked is not None and not getattr(rays, "blockage_loss_applied_to_powers", False):
        amplitude = amplitude * _attenuation(blocked)
    straight, crossed = torch.broadcast_tensors(amplitude, amplitude * rays.xpr.rsqrt())
    sizes = torch.stack([straight, crossed, crossed, straight], -1)
    scattered = _by_path(sizes * phasor(phases), paths)
    if paths.has_ray is not None:
        scattered = scattered * paths.has_ray[..., None]

    # The line of sight joins the first path.
    direct = (k_factor / (1 + k_factor)).sqrt() * sight
    if (blocked := getattr(rays, "los_blockage_loss_db", None)) is not None:
        direct = direct * _attenuation(blocked)
    pattern = direct.new_zeros(paths.cluster.shape[-1], 1, 4)
    pattern[0, 0] = pattern.new_tensor([1, 0, 0, -1])
    return torch.cat([scattered, direct[..., None, None, None] * pattern], 4).unflatten(-1, (2, 2))


def _product(a: Tensor, b: Tensor) -> Tensor:
    """Return a @ b over two components, for which a matrix product is slow."""
    return a[..., :1] * b[..., :1, :] + a[..., 1:] * b[..., 1:, :]


def _sum_over_rays(large: End, small: End, gains: Tensor, doppler: Tensor) -> Tensor:
    """Sum the rays of each path into [L, P, large's antennas, small's antennas, T].

    `gains` are [L, P, N, large's polarisations, small's], and `doppler` is [L, P, N, T].
    """
    steering = small.steering[..., None, small.panel.position]
    rest = (gains[..., small.panel.polarisation] * steering)[..., None] * doppler[
        ..., None, None, :
    ]
    product = large.steering.mT @ rest.flatten(5)  # [L, P, positions, polarisations * ...]

    polarisations, antennas, steps = rest.shape[5:]
    rows = large.panel.position * polarisations + large.panel.polarisation
    product = product.reshape(math.prod(product.shape[:4]), -1, antennas * steps)
    return product.index_select(1, rows).reshape(*gains.shape[:4], -1, antennas, steps)


class Step11:
    """Computes step 11 for the arrays of one of Sionna's `ChannelCoefficientsGenerator`s."""

    def __init__(self, generator: tr38901.ChannelCoefficientsGenerator) -> None:
        self._tx = ArrayElements.of(generator._tx_array)
        self._rx = ArrayElements.of(generator._rx_array)
        self._wavelength = generator._lambda_0
        self._splits = generator._subclustering

    def __call__(
        self,
        phi: Tensor,
        topology: tr38901.Topology,
        k_factor: Tensor,
        rays: tr38901.Rays,
        t: Tensor,
        c_ds: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """Return Sionna's paths [L, P, rx antennas, tx antennas, T] and delays [L, P]."""
        paths = _paths(rays, c_ds if self._splits else None)
        wavenumber = 2 * math.pi / self._wavelength
        tx = _end(
            self._tx,
            topology.tx_orientations[:, :, None],
            _angles(rays.zod, topology.los_zod, paths),
            _angles(rays.aod, topology.los_aod, paths),
            wavenumber,
        )
        rx = _end(
            self._rx,
            topology.rx_orientations[:, None],
            _angles(rays.zoa, topology.los_zoa, paths),
            _angles(rays.aoa, topology.los_aoa, paths),
            wavenumber,
        )

        # Each ray's gain between two polarisations: [L, P, N, rx's, tx's]
        sight = phasor(-2 * math.pi * topology.distance_3d / self._wavelength)
        coupling = _coupling(phi, rays, paths, k_factor.where(topology.los, 0), sight)
        gains = _product(rx.field, _product(coupling, tx.field.mT))

        # Its Doppler shift comes from the end that moves: [L, P, N, T]
        if topology.moving_end == "rx":
            approach = rx.direction.flatten(3, 4) @ topology.velocities[:, None, :, :, None]
        else:
            approach = tx.direction.flatten(3, 4) @ topology.velocities[:, :, None, :, None]
        doppler = phasor(wavenumber * approach * t).unflatten(3, coupling.shape[3:5])

        if len(rx.panel.position) >= len(tx.panel.position):
            return _sum_over_rays(rx, tx, gains, doppler), paths.delays
        return _sum_over_rays(tx, rx, gains.mT, doppler).transpose(4, 5), paths.delays
