"""Read the simulated scans of the MRLR paper's repository, which are MATLAB files of three variables.

`sinogram` is `(views, bins)` of a parallel beam, `anglesRad` has the angles, and `obj` is the true object as
`(H, W, states)`. Lengths are in pixels.
"""

import numpy as np

from mrlr_torch.io.read.recording import Recording
from mrlr_torch.io.read.tree import Tree, whole
from mrlr_torch.numerics.blocks import Lazy, fetch

VARIABLES = {"sinogram", "anglesRad", "obj"}

UNUSED = {"eps", "name"}
"""The variables of a paper's file that are not read: the level of the noise, and the phantom's name."""


def recognises(tree: Tree) -> bool:
    """Return whether a file's variables are those of the paper's simulated scan."""
    return tree.keys() - UNUSED == VARIABLES and len(getattr(tree["obj"], "shape", ())) == 3


def describe(tree: Tree) -> Recording:
    """Return what the paper's file says about its scan."""
    truth = tree["obj"]
    height, width, states = truth.shape
    return Recording(
        pieces=[tree["sinogram"]],
        order=("views", "bins"),
        angles=whole(tree["anglesRad"]).ravel(),
        angle_unit="rad",
        size=(height, width),
        movie=Lazy(
            (states, height, width),
            truth.dtype,
            lambda index: np.moveaxis(fetch(truth, *index[1:], index[0]), -1, 0),
        ),
        metadata={"format": "MATLAB, as in the MRLR paper"},
    )
