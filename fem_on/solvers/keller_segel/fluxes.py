"""The form int rho grad(dF/drho) . grad v, as fluxes along the edges of the mesh.

Each flux runs down dF/drho and vanishes with the density it leaves, so on a Delaunay mesh the free
energy falls, the density stays non-negative and the stationary state is exact at the vertices.
"""

from dataclasses import dataclass

import numpy as np

from fem_on.arrays import Floats
from fem_on.fem.transport import Transport

_LIMITER_PASSES = 400


@dataclass(frozen=True)
class Slopes:
    """The derivatives of each edge's flux by the densities at its ends, and by the rise in potential."""

    here: Floats
    there: Floats
    mobility: Floats


class Edges:
    """Arrays here have a value for each entry of the transport pattern: the flux from row to column."""

    def __init__(self, transport: Transport, entropy: bool) -> None:
        self._transport, self._entropy = transport, entropy
        self._weights = self._straight = np.where(
            transport.rows == transport.columns, 0.0, -transport.stiffness
        )
        self.outflow = transport.row_sums
        self._along = [self.rise(axis) for axis in transport.space.points.T]

    def bend(self, landscape: Floats) -> None:
        """Allows for the landscape's curvature along each edge, which removes most of the error in space.

        An edge resists as the mean of exp(-V) along it. The fluxes take V as linear; this is the first
        correction for a parabola, bounded so that an unresolved landscape cannot block or short an edge.
        """
        if self._entropy:
            slopes = self._transport.gradient(landscape).T
            sag = -sum(self.rise(slope) * along for slope, along in zip(slopes, self._along, strict=True)) / 8
            size = np.abs(self.rise(landscape)) + 1e-2
            self._weights = self._straight * np.exp(
                np.tanh(sag * 4 / size * (1 / np.tanh(size / 2) - 2 / size))
            )

    def ends(self, values: Floats) -> tuple[Floats, Floats]:
        transport = self._transport
        return values[transport.rows], transport.ghosted(values)[transport.columns]

    def rise(self, potential: Floats) -> Floats:
        here, there = self.ends(potential)
        return there - here

    def flux(self, density: Floats, potential: Floats) -> Floats:
        """The flux under a `potential` that holds all of -dF/drho but the entropy."""
        (here, there), rise = self.ends(density), self.rise(potential)
        if self._entropy:
            drift = rise * np.where(rise > 0, here, there)
            return self._weights * (_bernoulli(np.abs(rise)) * (here - there) + drift)
        return self._weights * rise * _mean(*_ordered(rise, here, there))[0]

    def slopes(self, density: Floats, potential: Floats) -> Slopes:
        (here, there), rise = self.ends(density), self.rise(potential)
        weights, size = self._weights, np.abs(rise)
        upwind, downwind = _ordered(rise, here, there)
        if self._entropy:
            # Scharfetter and Gummel's flux, exact for a constant drift along the edge.
            b = _bernoulli(size)
            share = np.where(size < 1e-4, 0.5, b * (b + size - 1) / np.maximum(size, 1e-4))
            mobility = (1 - share) * upwind + share * downwind
            return Slopes(
                weights * (b + np.maximum(rise, 0)), weights * (np.minimum(rise, 0) - b), weights * mobility
            )
        mobility, by_upwind, by_downwind = _mean(upwind, downwind)
        by_here, by_there = np.where(rise > 0, (by_upwind, by_downwind), (by_downwind, by_upwind))
        return Slopes(weights * rise * by_here, weights * rise * by_there, weights * mobility)

    def change(self, slopes: Slopes, step: Floats) -> Floats:
        here, there = self.ends(step)
        return slopes.here * here + slopes.there * there

    def jacobian(self, slopes: Slopes, length: float) -> Floats:
        """The values of M + length d(outflow)/d(density)."""
        values = length * slopes.there
        values[self._transport.diagonal] = self._transport.space.mass + length * self.outflow(slopes.here)
        return values

    def transfer(self, density: Floats, moved: Floats) -> Floats | None:
        """The density after masses have `moved` along the edges, no vertex giving more than it gets and has.

        No scheme above first order is positive by itself. Mass is kept, since what one vertex
        withholds its neighbour does not receive. Returns None if the shortfalls do not settle.
        """
        space = self._transport.space
        held = space.mass * density
        after = held - self.outflow(moved)
        if space.maximum(-after) <= 0:
            return after / space.mass
        out, back = np.maximum(moved, 0.0), np.maximum(-moved, 0.0)
        wanted, share = self.outflow(out), np.ones(space.size)
        negligible = 1e-18 * space.total(held) / space.vertices
        for _ in range(_LIMITER_PASSES):
            has = held + self.outflow(back * self.ends(share)[1])
            gives = np.minimum(wanted, has)
            unsettled = space.maximum(share * wanted - gives - 1e-15 * wanted)
            if unsettled <= negligible:
                return (has - gives) / space.mass
            share = np.divide(gives, wanted, out=np.ones(space.size), where=wanted > 0)
        return None


def _bernoulli(size: Floats) -> Floats:
    size = np.clip(size, 1e-300, 700.0)
    return size / np.expm1(size)


def _ordered(rise: Floats, here: Floats, there: Floats) -> tuple[Floats, Floats]:
    """The densities upwind and downwind. A stage of a step may dip below zero; a mobility may not."""
    return np.maximum(np.where(rise > 0, here, there), 0.0), np.maximum(np.where(rise > 0, there, here), 0.0)


def _mean(upwind: Floats, downwind: Floats) -> tuple[Floats, Floats, Floats]:
    """The mobility without diffusion, and its derivatives: arithmetic into lower density, else harmonic."""
    total = upwind + downwind
    part = np.divide(downwind, total, out=np.full_like(total, 0.5), where=downwind > upwind)
    by_upwind, by_downwind = 2 * part**2, 2 * (1 - part) ** 2
    return by_upwind * upwind + by_downwind * downwind, by_upwind, by_downwind
