"""What a moving object is allowed to do. Held-out views decide how much of that it needs."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Freedom:
    """The form of a model of the motion, as opposed to its fitted numbers.

    Attributes:
        anchored: Whether the object is a reference scan from before the series. The field then starts from
            where that scan has it.
        jumps: The times at which the field may jump.
        blocks: The scan counts as this many blocks of time, each with the usual number of B-splines.
        keeps_mass: Whether material gets denser when it is compressed. Otherwise it keeps its density. For a
            reference scan, a share between the two is fitted instead.
        free_contrast: Whether the attenuation may also change along each path, smoothly in space and time.
    """

    anchored: bool = False
    jumps: tuple[float, ...] = ()
    blocks: int = 1
    keeps_mass: bool = False
    free_contrast: bool = False

    def describe_jumps(self) -> str:
        """Return the jumps for people to read, as shares of the scan's length."""
        return f"jumps at {', '.join(f'{time:.0%}' for time in self.jumps)}" if self.jumps else "no jump"

    def describe_contrast(self) -> str:
        """Return what the material keeps as it moves, for people to read."""
        if self.free_contrast:
            return "free contrast"
        if self.anchored:
            return "constant density or mass"
        return "constant mass" if self.keeps_mass else "constant density"
