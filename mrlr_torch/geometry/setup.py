"""Name the ways in which a scanner departs from the plain circle."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from mrlr_torch.errors import InputError
from mrlr_torch.geometry.angles import turned
from mrlr_torch.geometry.base import Geometry, VectorBeam
from mrlr_torch.geometry.circles import Circle
from mrlr_torch.geometry.poses import BIN, ROW, position_slice, recentred, turned_about_z


@dataclass(frozen=True, eq=False, kw_only=True)
class Setup:
    """The ways in which a scanner departs from the plain circle.

    Angles are in degrees, and lengths in the geometry's unit. The detector turns about the point onto which
    the axis is projected in the source's plane.

    Attributes:
        aspect: The height of a detector pixel over its width.
        curved: Whether the detector is an arc about the source.
        detector_roll: The detector's turn about the beam, so that later rows lie further along the bins.
        detector_yaw: The detector's turn about the axis, so that later bins lie further from the source.
        detector_tilt: The detector's turn about a row, so that later rows lie further from the source.
        axis_lean: The lean of the axis, so that later slices lie nearer to the source.
        rise: How far the sample moves along the axis in each turn, towards the later rows.
        travel: `(views, 3)`: where the stage is along the bins, the beam and the rows.
        centre: The image's centre, counted from the axis.
    """

    aspect: float = 1.0
    curved: bool = False
    detector_roll: float = 0.0
    detector_yaw: float = 0.0
    detector_tilt: float = 0.0
    axis_lean: float = 0.0
    rise: float = 0.0
    travel: NDArray | None = None
    centre: tuple[float, ...] = ()

    def departures(self) -> dict[str, Any]:
        """Return the fields that differ from those of the plain circle, by name."""
        given = {each.name: getattr(self, each.name) for each in fields(self)}
        if self.aspect == 1:
            del given["aspect"]
        return {name: value for name, value in given.items() if name == "aspect" or np.any(value)}

    def heights(self, angles_rad: NDArray) -> NDArray:
        """Return how far the sample has risen in each view, counted from the middle of its way."""
        heights = self.rise * turned(angles_rad) / (2 * np.pi)
        if self.travel is not None:
            heights = heights + self.travel[:, 2]
        return heights - (heights.min() + heights.max()) / 2

    def applied_to(self, g: Circle, plane_offset_rows: float) -> Geometry:
        """Return a circle's geometry with these departures.

        The image stays centred where the detector's middle row sees the axis.

        Args:
            g: The plain circle, with all its views in one frame.
            plane_offset_rows: The source's plane meets the detector this many rows after the middle one.
        """
        if not self.departures():
            return g
        if self.curved and (self.detector_yaw or self.detector_tilt or getattr(g, "source_offset", 0)):
            raise InputError("a curved detector faces the source, so it cannot be yawed, tilted or beside it")
        pose = g.take([0]).with_axis(0).all_poses()[0, 0]
        angles = g.angles_rad[0]
        pose = turned_about_z(np, pose, -angles[0])
        pose[:BIN, 2] = 0
        pose[ROW] *= self.aspect
        turn = [self.detector_roll, -self.detector_tilt, self.detector_yaw]
        pose[BIN:] = Rotation.from_euler("yxz", turn, degrees=True).apply(pose[BIN:])
        pose = recentred(pose, -g.axis_offset_bins, -plane_offset_rows, self.curved and not g.parallel)

        travel = np.zeros((len(angles), 3)) if self.travel is None else self.travel * [1, 1, 0]
        poses = np.repeat(pose[None], len(angles), 0)
        positions = position_slice(g.parallel)
        poses[:, positions] -= travel[:, None]
        poses = poses @ Rotation.from_euler("x", -self.axis_lean, degrees=True).as_matrix().T
        poses = turned_about_z(np, poses.transpose(1, 2, 0), angles)

        level = -plane_offset_rows * self.aspect * g.detector_pixel / g.magnification
        level /= np.cos(np.deg2rad(self.axis_lean))
        along_axis = [0, 0, 1 if g.rows else 0]
        centre = np.r_[self.centre, 0, 0, 0][:3] + np.outer(level + self.heights(angles), along_axis)
        poses[:, positions] -= centre[:, None]
        sharp = VectorBeam(
            poses=poses[None],
            parallel=g.parallel,
            curved=self.curved,
            bins=g.bins,
            rows=g.rows,
            image_shape=g.image_shape,
            pixel_size=g.pixel_size,
        )
        return sharp.exposed(g.exposure.turn_rad) if g.exposure else sharp
