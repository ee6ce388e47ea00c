"""The upwind window problem on the edges of a Delaunay mesh: its cost, and the cost's gradient.

An edge e from vertex a to b has the weight w = -K[a, b], and in each time step a velocity v[e],
held as the speed along the edge times its length. With lumped mass M and m^ the density upwind,

    forward    M (m[k+1] - m[k]) = ds[k] (inflow - outflow of w v[k] m^[k])
    cost       J = sum over k and e of ds[k] w m^[k] v[k]^2 / 2  +  F[m[N]]
    backward   M (phi[k] - phi[k+1]) = ds[k] sum over outflowing e of w v[k] (d phi[k+1] - v[k] / 2)

from phi[N] = -dF/drho[m[N]], with d phi = phi[b] - phi[a]. Then dJ/dv = ds w m^ (v - d phi) exactly,
so the cost falls along d phi - v.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from fem_on.arrays import Floats, Integers
from fem_on.errors import InputError
from fem_on.fem.energy import FreeEnergy
from fem_on.fem.transport import Transport
from fem_on.solvers.navigation.window import Window

# An edge's weight is zero where four vertices lie on a circle, but is computed only to this share of its row.
_ROUND_OFF = 1e-8
_TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class Flow:
    """Velocities, with a row for each step and a column for each edge.

    Attributes:
        rates: ds w v, which times the upwind density is the mass moved.
        upwind: Where that density is, in the flattened array of all levels.
        courant: The largest share of a vertex's mass that leaves it in one step.
    """

    nodes: Floats
    velocity: Floats
    rates: Floats
    upwind: Integers
    courant: float


@dataclass(frozen=True)
class Motion:
    """A flow and what it does to the population.

    Attributes:
        densities: At each node, ghosts included.
        metric: ds w m^, the weights in which v - d phi is the gradient of the cost.
        pull: The potential that the terminal density feels.
        noise: The round-off in the cost.
    """

    flow: Flow
    densities: Floats
    metric: Floats
    pull: Floats
    kinetic: float
    cost: float
    noise: float


class UpwindScheme:
    """Collective. An edge between two ranks is held by both, and counts half on each.

    Attributes:
        weights: w, times the share of the edge that this rank counts.
    """

    def __init__(self, transport: Transport, energy: FreeEnergy) -> None:
        self._ghosted, self._width = transport.ghosted, transport.width
        self._energy, self.space = energy, transport.space
        size, mass = self.space.size, self.space.mass
        relative = -transport.stiffness / transport.stiffness[transport.diagonal][transport.rows]
        once = transport.columns > transport.rows
        if self.space.maximum(-relative[once]) > _ROUND_OFF:
            raise InputError('Algorithm 1 needs a Delaunay mesh. Set solver.window = "newton" for this one.')
        kept = once & (relative > 0)
        self._tails, self._heads = transport.rows[kept], transport.columns[kept]
        self._conductance = -transport.stiffness[kept]
        self.weights = self._conductance * np.where(self._heads < size, 1.0, 0.5)

        edges = np.arange(len(self._tails))
        ends = np.concatenate([self._tails, self._heads]), np.tile(edges, 2)
        incidence = csr_array((np.repeat([-1.0, 1.0], len(edges)), ends), shape=(self._width, len(edges)))
        self._inflow = csr_array(incidence[:size] / mass[:, None]) if size else incidence[:0]

    def flow(self, nodes: Floats, velocity: Floats) -> Flow:
        steps, width = len(velocity), self._width
        rates = velocity * self._conductance
        rates *= np.diff(nodes)[:, None]
        upwind = np.where(velocity > 0, self._tails, self._heads)
        upwind += width * np.arange(steps)[:, None]
        leaving = np.bincount(upwind.ravel(), np.abs(rates).ravel(), steps * width).reshape(steps, width)
        shares = leaving[:, : self.space.size] / self.space.mass
        return Flow(nodes, velocity, rates, upwind, self.space.maximum(shares))

    def forward(self, window: Window, flow: Flow) -> Motion:
        """Moves the population. It stays positive if the flow's Courant number is below one."""
        energy, space = self._energy, self.space
        densities, carried = np.empty((len(flow.nodes), self._width)), np.empty_like(flow.rates)
        flat, density = densities.ravel(), window.density
        for k, (rates, upwind) in enumerate(zip(flow.rates, flow.upwind, strict=True)):
            densities[k] = self._ghosted(density)
            carried[k] = sources = flat[upwind]
            density = density + self._inflow @ (rates * sources)
        densities[-1] = self._ghosted(density)

        metric = carried
        metric *= self.weights
        metric *= np.diff(flow.nodes)[:, None]
        signal = window.occupied * energy.attraction(window.occupied * density)
        local, potential = energy.local(density, 0), (window.landscape + signal / 2) * density
        kinetic, free, gross = space.add(
            [
                np.vdot(metric * flow.velocity, flow.velocity) / 2,
                (local - potential) @ space.mass,
                (np.abs(local) + np.abs(potential) + density) @ space.mass,
            ]
        )
        noise = 8 * np.finfo(float).eps * np.sqrt(len(flow.nodes)) * (kinetic + gross)
        return Motion(flow, densities, metric, window.landscape + signal, kinetic, kinetic + free, noise)

    def backward(self, motion: Motion) -> tuple[Floats, Floats]:
        """The value function at each node, and d phi - v in each step."""
        flow, size, width = motion.flow, self.space.size, self._width
        values, direction = np.empty((len(flow.nodes), size)), np.empty_like(flow.velocity)
        phi = motion.pull - self._energy.local(np.maximum(motion.densities[-1, :size], _TINY), 1)
        values[-1] = phi
        halves = flow.velocity / 2
        senders = flow.upwind - width * np.arange(len(halves))[:, None]
        for k in reversed(range(len(halves))):
            around = self._ghosted(phi)
            direction[k] = gains = around[self._heads] - around[self._tails] - halves[k]
            gains *= flow.rates[k]
            values[k] = phi = phi + np.bincount(senders[k], gains, width)[:size] / self.space.mass
        direction -= halves
        return values, direction

    def mean_square(self, motion: Motion, velocity: Floats) -> float:
        """int int m |u|^2, with m from both ends of an edge, so that a flow from an empty vertex counts."""
        sums = motion.densities[:-1].take(self._tails, axis=1)
        sums += motion.densities[:-1].take(self._heads, axis=1)
        sums *= velocity
        sums *= velocity
        return float(self.space.add(np.diff(motion.flow.nodes) @ (sums @ self.weights))) / 2

    def norm(self, nodes: Floats, velocity: Floats) -> float:
        """The L2 norm over the domain and the window."""
        return float(np.sqrt(self.space.add(np.diff(nodes) @ (velocity**2 @ self.weights))))
