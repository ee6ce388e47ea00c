"""The window equations are those of a Lagrangian written in UFL, and assembled whole by DOLFINx."""

import numpy as np
import pytest
import ufl

from fem_on.fem.energy import FreeEnergy
from fem_on.fem.habitat import SampledHabitat
from fem_on.fem.space import Space
from fem_on.fem.transport import Transport
from fem_on.geometry import shape
from fem_on.linalg.context import SolverContext
from fem_on.model.terms import Entropy, Interaction, Power, Stimulus
from fem_on.runtime.jit import compile_form
from fem_on.runtime.stack import dolfinx
from fem_on.solvers.navigation.slices.equations import Equations, Iterate
from fem_on.solvers.navigation.slices.lagrangian import Lagrangian
from fem_on.solvers.navigation.slices.spacetime import SpaceTimeFactor
from fem_on.solvers.navigation.window import Window

pytestmark = pytest.mark.parallel
NODES = np.array([0.0, 0.03, 0.05])


@pytest.fixture(params=["interval", "disc"])
def space(request, comm):
    return Space(shape(request.param, 1.0).uniform(0.1), comm)


def posed(space, *terms):
    context = SolverContext(space.comm)
    stimulant = np.cos(3 * space.points[:, 0])
    energy = FreeEnergy(space, [Entropy(), Stimulus(2.0), *terms], lambda t: stimulant, context)
    equations = Equations(Lagrangian(Transport(space), SampledHabitat(space)), energy, 2)
    random = np.random.default_rng(space.comm.rank)
    density, phi, y = random.uniform(1, 2, space.size), *random.uniform(1, 2, (2, 3, space.size))
    equations.pose(Window(density, NODES, energy.landscape(0), np.ones(space.size)))
    return equations, Iterate(phi, y, 0 * y, y[:0]), context


def test_residual_is_the_derivative_of_the_lagrangian(space):
    equations, point, context = posed(space)

    def function(values):
        made = dolfinx.fem.Function(space.V)
        made.x.array[: space.size] = values
        made.x.scatter_forward()
        return made

    phi, y = [function(row) for row in point.phi], [function(row) for row in point.y]
    rho, landscape = function(equations.density), function(equations.energy.landscape(0))
    lumped = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    speeds = [ufl.dot(ufl.grad(p), ufl.grad(p)) / 2 for p in phi]
    lagrangian = (rho * phi[0] - y[2] * (phi[2] + ufl.ln(y[2]) - landscape)) * lumped
    for j, ds in enumerate(np.diff(NODES)):
        lagrangian += y[j] * (phi[j + 1] - phi[j] + ds * (speeds[j] + speeds[j + 1]) / 2) * lumped
    expected = [space.assemble(compile_form(ufl.derivative(lagrangian, f))) for f in phi + y]
    np.testing.assert_allclose(equations.linearise(point).reshape(6, -1), expected, atol=1e-12)
    context.close()


def test_jacobian_matches_differences_and_its_factor_inverts_it(space):
    equations, point, context = posed(space, Power(0.3, 2.5), Interaction(5.0))
    step = np.random.default_rng(7 + space.comm.rank).normal(size=(2, 3, space.size))
    change = Iterate(step[0], step[1], 0 * point.z, point.p)
    ahead, behind = (equations.linearise(point.moved(change, h)) for h in (1e-5, -1e-5))
    equations.linearise(point)
    compliance = np.zeros_like(point.y)
    compliance[-1] = equations.energy.local(point.y[-1], 2)
    np.testing.assert_allclose(equations.apply(step, compliance, True), (ahead - behind) / 2e-5, atol=1e-8)

    factor = SpaceTimeFactor(equations, context)
    factor.update(compliance + 0.1)
    np.testing.assert_allclose(factor(equations.apply(step, compliance + 0.1, False)), step, atol=1e-8)
    context.close()


def test_gradient_of_a_plane_is_exact(space):
    slope = np.array([2.0, -3.0])[: space.dim]
    gradient = Transport(space).gradient(space.points @ slope)
    np.testing.assert_allclose(gradient, np.broadcast_to(slope, gradient.shape), atol=1e-11)
