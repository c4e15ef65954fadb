"""The size of the blocks that fill a rendered frame's gaps, for the kernels and the plain path alike."""

BLOCK = 4
"""The side of the block that forms a pixel's surroundings. A block's surroundings are so many blocks wide."""
