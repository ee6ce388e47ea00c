"""Solutions that share no code or method with the package."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.sparse import diags_array


def radial_uptake(pe1, sigma, times, dim=2, cells=4000):
    """KS uptake from a central patch on the unit interval or unit-diameter disc, by fine finite volumes."""
    faces = 0.5 * np.linspace(0, 1, cells + 1) ** 1.5
    r = (faces[1:] + faces[:-1]) / 2
    volume = np.diff(np.pi * faces**2 if dim == 2 else 2 * faces)
    conductance = (2 * np.pi * faces[1:-1] if dim == 2 else 2.0) / np.diff(r)
    stimulant = np.exp(-(r**2) / (2 * sigma**2)) / (2 * np.pi * sigma**2) ** (dim / 2)
    half = np.exp(pe1 * np.diff(stimulant) / 2)
    outward, inward = conductance * half, conductance / half
    leaving = np.append(outward, 0) + np.append(0, inward)
    rates = diags_array(
        [outward / volume[1:], -leaving / volume, inward / volume[:-1]], offsets=[-1, 0, 1]
    ).tocsc()
    solution = solve_ivp(
        lambda t, rho: rates @ rho,
        (0, max(times)),
        np.ones(cells),
        "BDF",
        jac=rates,
        rtol=1e-7,
        dense_output=True,
    )
    uptakes = []
    for end in times:
        t = end * np.linspace(0, 1, 801) ** 3
        uptakes.append(np.trapezoid((stimulant * volume) @ solution.sol(t), t))
    return np.array(uptakes)
