"""An MRI experiment in closed form, and ISMRMRD files of it that the format's library writes."""

import numpy as np

ROWS = 20
COLUMNS = 24
COILS = 3

BLOBS = np.array([(-3, 4, 1.5, 1), (2, -5, 1.6, 0.7j), (3, 3, 1.4, 0.5), (0, 0, 2.2, 0.6)])
"""Gaussians in no symmetric order: the row and the column from the centre, the width, and the height."""

BEYOND_THE_FIELD = np.array([(1, 19, 1.5, 1)])
"""A Gaussian that only an oversampled readout keeps out of the image."""

WAVES = np.array([(0, 0), (0.022, 0), (0, 0.018)])
GAINS = np.array([(1, 0.6j, 0.2), (0.9j, 0.5, -0.4), (1.1, -0.2j, 0.7j)])
"""Each coil's sensitivity is a sum of the plane `WAVES`, which are in cycles a pixel, with these gains."""


def heights(blobs, frame):
    return blobs[:, 3] * np.where(np.arange(len(blobs)) == 0, 1 + 0.2 * frame, 1)


def places():
    return np.meshgrid(np.arange(ROWS) - ROWS // 2, np.arange(COLUMNS) - COLUMNS // 2, indexing="ij")


def image(frame=0):
    y, x = places()
    parts = zip(BLOBS[:, :3].real, heights(BLOBS, frame), strict=True)
    return sum(h * np.exp(-((y - y0) ** 2 + (x - x0) ** 2) / (2 * s**2)) for (y0, x0, s), h in parts)


def maps():
    y, x = places()
    return np.tensordot(GAINS, [np.exp(2j * np.pi * (v * y + u * x)) for v, u in WAVES], 1)


def spectrum(ky, kx, frame=0, blobs=BLOBS):
    """The Fourier integral of each coil's image, at frequencies in cycles a pixel."""

    def of_blobs(v, u):
        parts = zip(blobs[:, :3].real, heights(blobs, frame), strict=True)
        return sum(
            h
            * 2
            * np.pi
            * s**2
            * np.exp(-2 * (np.pi * s) ** 2 * (v**2 + u**2) - 2j * np.pi * (v * y + u * x))
            for (y, x, s), h in parts
        )

    return np.tensordot(GAINS, [of_blobs(ky - v, kx - u) for v, u in WAVES], 1)


def kspace(frame=0):
    """The orthonormal DFT of the coil images, as far as the Gaussians fit the grid."""
    y, x = places()
    return spectrum(y / ROWS, x / COLUMNS, frame) / np.sqrt(ROWS * COLUMNS)


def acquisition(data, *flags, counters=None, trajectory=None, **head):
    import ismrmrd

    made = ismrmrd.Acquisition.from_array(np.asarray(data, np.complex64), trajectory, **head)
    for flag in flags:
        made.set_flag(getattr(ismrmrd, f"ACQ_IS_{flag}"))
    for name, value in (counters or {}).items():
        if name.startswith("user"):
            made.idx.user[int(name[4:])] = value
        else:
            setattr(made.idx, name, value)
    return made


def readout(row, frame=0, oversampling=1):
    """The whole line of k-space in a row of the grid, `(coils, samples)`."""
    samples = COLUMNS * oversampling
    blobs = np.vstack([BLOBS, BEYOND_THE_FIELD]) if oversampling > 1 else BLOBS
    kx = (np.arange(samples) - samples // 2) / samples
    return spectrum((row - ROWS // 2) / ROWS, kx, frame, blobs) / np.sqrt(ROWS * samples)


def line(row, *flags, frame=0, gain=1, head=None, **counters):
    counters = {"kspace_encode_step_1": row} | counters
    head = {"center_sample": COLUMNS // 2} | (head or {})
    return acquisition(gain * readout(row, frame), *flags, counters=counters, **head)


def lines(*flags, rows=range(ROWS), **options):
    return [line(row, *flags, **options) for row in rows]


def encoding(oversampling=1, centre=ROWS // 2, trajectory="cartesian", mode=None, matrix=None, field=None):
    from ismrmrd import xsd

    def space(sizes, lengths):
        return xsd.encodingSpaceType(
            matrixSize=xsd.matrixSizeType(**dict(zip("xyz", sizes, strict=True))),
            fieldOfView_mm=xsd.fieldOfViewMm(**dict(zip("xyz", map(float, lengths), strict=True))),
        )

    x, y, z = matrix or (COLUMNS, ROWS, 1)
    width, height, depth = field or (2 * x, 2 * y, 5 * z)
    factors = xsd.accelerationFactorType(kspace_encoding_step_1=2, kspace_encoding_step_2=1)
    return xsd.encodingType(
        encodedSpace=space((x * oversampling, y, z), (width * oversampling, height, depth)),
        reconSpace=space((x, y, z), (width, height, depth)),
        encodingLimits=xsd.encodingLimitsType(
            kspace_encoding_step_1=None if centre is None else xsd.limitType(maximum=y - 1, center=centre)
        ),
        trajectory=xsd.trajectoryType(trajectory),
        parallelImaging=mode
        and xsd.parallelImagingType(
            accelerationFactor=factors, calibrationMode=xsd.calibrationModeType(mode)
        ),
    )


def write_ismrmrd(path, acquisitions, *encodings, group="dataset"):
    import ismrmrd

    conditions = ismrmrd.xsd.experimentalConditionsType(H1resonanceFrequency_Hz=63_500_000)
    with ismrmrd.File(path, "a") as file:
        file[group].header = ismrmrd.xsd.ismrmrdHeader(
            experimentalConditions=conditions, encoding=list(encodings or [encoding()])
        )
        if acquisitions:
            file[group].acquisitions = acquisitions
    return path
