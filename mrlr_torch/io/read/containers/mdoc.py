"""Parse SerialEM's .mdoc, the text beside an MRC stack that has a section of `key = value` for each image."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError
from mrlr_torch.io.read.text import read_text

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Mdoc:
    """The content of an .mdoc file.

    Attributes:
        path: The file.
        titles: The lines of text that the stack's header had when it was recorded.
        sections: Each section's `ZValue`, which is the number of its image from 0, and its values by key.
    """

    path: Path
    titles: list[str]
    sections: list[tuple[int, dict[str, str]]]

    @staticmethod
    def read(path: Path) -> "Mdoc":
        """Parse the file at `path`."""
        titles = []
        sections = []
        values: dict[str, str] = {}
        for line in map(str.strip, read_text(path).split("\n")):
            key, _, value = (part.strip() for part in line.strip("[]").partition("="))
            if not line.startswith("["):
                values[key] = value
                continue
            values = {}
            if key == "T":
                titles.append(value)
            elif key == "ZValue" and re.fullmatch("[0-9]+", value):
                sections.append((int(value), values))
        return Mdoc(path, titles, sections)

    def texts(self, key: str) -> list[str]:
        """Return a key's values in the order of the lines, from the sections that have it."""
        return [values[key] for _, values in self.sections if key in values]

    def of_each_image(self, key: str, images: int) -> NDArray:
        """Return a key's number for each image. Of an image that was taken again, the last section holds."""
        by_image = dict(self.sections)
        if sorted(by_image) == list(range(images)):
            ordered = [by_image[image] for image in range(images)]
        elif len(self.sections) == images:
            log.warning(
                "the ZValues in %s are not 0 to %d, so its sections are matched to the images in rising "
                "order; --angles gives other tilts",
                self.path.name,
                images - 1,
            )
            ordered = [values for _, values in sorted(self.sections, key=lambda section: section[0])]
        else:
            raise InputError(f"it describes {len(by_image)} images, but the stack has {images}")
        try:
            return np.array([float(values[key]) for values in ordered])
        except (KeyError, ValueError):
            raise InputError(f"not every section has a number for {key}") from None
