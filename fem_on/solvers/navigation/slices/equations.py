"""The discrete window problem and its linearisation.

The value phi lives on N + 1 time nodes. Rows 0 to N - 1 of the density y are the slices between
them, and row N is the terminal density. M is the lumped mass, ds are the slices' lengths, and w is the
density weighted by the half slices either side of a node. With C[j] and H[j] the forms `continuity` and
`hamilton_jacobi` of equations/navigation.py at w[j] and phi[j], the saddle point satisfies

    continuity       M (y[j-1] - y[j]) + C[j] = 0,                              y[-1] = rho
    Hamilton-Jacobi  M (phi[j+1] - phi[j] + z[j] - p[j]) + ds[j] (H[j] + H[j+1]) / 2 = 0
    terminal         M (-dF/drho[y[N]] - phi[N] + z[N] - p[N]) = 0

where z >= 0 is zero unless y = 0, and the pressure p >= 0 is zero unless y is at the ceiling.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from fem_on.arrays import Floats
from fem_on.fem.energy import FreeEnergy
from fem_on.solvers.navigation.slices.lagrangian import Lagrangian
from fem_on.solvers.navigation.window import Window


@dataclass(frozen=True)
class Iterate:
    """The unknowns, or a step in them, each shaped (N + 1, vertices). Without a ceiling p has no rows."""

    phi: Floats
    y: Floats
    z: Floats
    p: Floats

    def moved(self, step: "Iterate", length: float) -> "Iterate":
        return Iterate(
            self.phi + length * step.phi,
            self.y + length * step.y,
            self.z + length * step.z,
            self.p + length * step.p,
        )


class Equations:
    """Residuals and Jacobian for a fixed number of slices. `pose` a window, then `linearise` in it.

    The Jacobian in (phi, y) is [[W, B^T], [B, -M E]], with W block diagonal, B block bidiagonal and
    E diagonal; interaction adds M Pe2 G to the last block.

    Attributes:
        stiffness, advection: The values of the blocks dC[j]/dphi[j] and dH[j]/dphi[j].
        horizon: tau, over the time that the population would take to diffuse across the domain.
    """

    def __init__(self, lagrangian: Lagrangian, energy: FreeEnergy, slices: int) -> None:
        transport = self.transport = lagrangian.transport
        self._lagrangian, self.energy, self.space = lagrangian, energy, transport.space
        self.levels = slices + 1
        self._stiffness, self._advection, self._transposed = (transport.stack(self.levels) for _ in range(3))
        shape = (self.levels, len(transport.rows))
        self.stiffness = self._stiffness.data.reshape(shape)
        self.advection = self._advection.data.reshape(shape)
        self._transposed_values = self._transposed.data.reshape(shape)
        self._transposed_is_stale = True

    def pose(self, window: Window) -> None:
        self.density, self._landscape, self._occupied = window.density, window.landscape, window.occupied
        self.half = np.append(np.diff(window.nodes), 0.0)[:, None] / 2
        space, motility = self.space, self._lagrangian.habitat.motility
        typical = (
            1.0
            if motility is None
            else space.integral(motility * self.density) / space.integral(self.density)
        )
        self.horizon = typical * float(window.nodes[-1]) / space.diffusion_time
        self._lagrangian.pose(window.start + window.nodes)
        self.hold(None)

    def hold(self, source: Floats | None) -> None:
        """Fixes S2 as the signal of `source` or, given None, lets it follow the terminal density."""
        self.coupled = source is None and self.energy.poisson is not None
        self._held = 0.0 if source is None else self.attraction(source)

    def attraction(self, density: Floats) -> Floats:
        return self._occupied * self.energy.attraction(self._occupied * density)

    def linearise(self, point: Iterate) -> Floats:
        """Assembles the Jacobian and returns both residuals, stacked."""
        mass, transport = self.space.mass, self.transport
        phi, weights = transport.ghosted(np.stack([point.phi, self._to_nodes(point.y)]))
        self.outflow, hamiltonian, self._effort = self._lagrangian.linearise(
            weights, phi, self.stiffness, self.advection
        )
        self._transposed_is_stale = True

        terminal = point.y[-1]
        pull = self.attraction(terminal) if self.coupled else self._held
        wanted = self._landscape + pull - self.energy.local(terminal, 1)
        residual = np.empty((2, *point.y.shape))
        residual[0] = self.outflow - mass * np.diff(point.y, axis=0, prepend=self.density[None])
        slack = point.z - point.p if len(point.p) else point.z
        rise = np.diff(point.phi, axis=0, append=wanted[None])
        residual[1] = mass * (rise + slack) + self._to_slices(hamiltonian)
        return residual

    def transpose(self) -> Floats:
        """The values of the transposed advection blocks. Only iterative solves need them assembled."""
        if self._transposed_is_stale:
            self._transposed_values[:] = self.transport.transposed(self.advection)
            self._transposed_is_stale = False
        return self._transposed_values

    def apply(self, step: Floats, compliance: Floats, coupled: bool) -> Floats:
        """The Jacobian times a stacked step in (phi, y); `compliance` is E."""
        mass, transport = self.space.mass, self.transport
        self.transpose()
        phi, y = transport.ghosted(step[0]), step[1]
        product = np.empty_like(step)
        product[0] = self._times(self._stiffness, phi)
        product[0] += self._times(self._transposed, transport.ghosted(self._to_nodes(y)))
        moved = mass * y
        product[0] -= moved
        product[0, 1:] += moved[:-1]
        product[1] = self._to_slices(self._times(self._advection, phi))
        product[1] -= compliance * moved
        moved = mass * step[0]
        product[1] -= moved
        product[1, :-1] += moved[1:]
        if coupled:
            product[1, -1] += mass * self.attraction(y[-1])
        return product

    def curvature(self, step: Floats, compliance: Floats) -> float:
        """The second derivative of the window's cost along a step, interaction included."""
        phi, y = step
        spreading = np.vdot(phi, self._times(self._stiffness, self.transport.ghosted(phi)))
        local = (compliance * y**2).sum(axis=0) - y[-1] * self.attraction(y[-1])
        return float(self.space.add(spreading + local @ self.space.mass))

    @property
    def cells_crossed(self) -> float:
        """About how many cells diffusion would cross in a slice, where the population is."""
        spread = self.stiffness[:, self.transport.diagonal].sum()
        spread, mass = self.space.add([spread, self.density @ self.space.mass])
        return float(np.sqrt(spread / (mass * (self.levels - 1))))

    def cost(self, point: Iterate) -> float:
        """The searchers' effort, which is the cost less F, at the point last linearised."""
        return self.space.total(point.y * self._to_slices(self._effort))

    def _times(self, blocks: csr_array, ghosted: Floats) -> Floats:
        return (blocks @ ghosted.ravel()).reshape(self.levels, self.space.size)

    def _to_nodes(self, on_slices: Floats) -> Floats:
        weighted = self.half * on_slices
        weighted[1:] += self.half[:-1] * on_slices[:-1]
        return weighted

    def _to_slices(self, on_nodes: Floats) -> Floats:
        summed = on_nodes.copy()
        summed[:-1] += on_nodes[1:]
        summed *= self.half
        return summed
