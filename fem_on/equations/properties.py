"""What the equations conserve and lower. A run checks what is declared here, and stops if it fails."""

from dataclasses import dataclass

from fem_on.model.problem import Problem


@dataclass(frozen=True)
class Properties:
    """What holds for the equations of one problem.

    Attributes:
        conserves_mass: If not, the mass must still balance against the births and deaths.
        drivers: What can raise the free energy, in words for the user.
    """

    conserves_mass: bool
    drivers: tuple[str, ...]

    @property
    def lowers_free_energy(self) -> bool:
        """Only then is the minimum of the free energy a stationary state."""
        return not self.drivers


def properties_of(problem: Problem) -> Properties:
    """The same for both models. A motility changes how fast F falls, and not whether it does."""
    physics = problem.physics
    drivers = {
        "a changing stimulant": problem.stimulant.transient,
        "a current": bool(problem.current),
        "growth": physics.growth > 0,
        "mortality": physics.growth < 0,
        "consumption": physics.consumption > 0,
    }
    return Properties(
        conserves_mass=physics.growth == 0,
        drivers=tuple(name for name, present in drivers.items() if present),
    )
