"""Scans of discs and balls in closed form, and writers of the files that scanners make of them."""

import struct

import h5py
import numpy as np
import scipy.io
import tifffile

DISCS = [(0.0, 0.05, 0.7, 1.0), (0.35, 0.2, 0.15, 2.0), (-0.2, -0.35, 0.2, -0.6)]  # x, y, radius, density


def chords(starts, ends, balls):
    """Integrals along the lines through `starts` and `ends`, of balls `(*centre, radius, density)`."""
    directions = (ends - starts) / np.linalg.norm(ends - starts, axis=-1, keepdims=True)
    total = 0
    for *centre, radius, density in balls:
        to_centre = np.array(centre) - starts
        missed = (to_centre**2).sum(-1) - (to_centre * directions).sum(-1) ** 2
        total = total + 2 * density * np.sqrt(np.maximum(radius**2 - missed, 0))
    return total


def disc_sinogram(angles_deg, bins=48, axis=None, radius=None, focus=1e6, discs=DISCS):
    """`(views, bins)`. The unit circle spans `radius` bins; the source is `focus` bins from the axis."""
    axis = (bins - 1) / 2 if axis is None else axis
    radius = radius or bins / 2
    angles = np.deg2rad(angles_deg)[..., None, None]
    across = np.concatenate([np.cos(angles), np.sin(angles)], -1)
    towards_source = np.concatenate([np.sin(angles), -np.cos(angles)], -1)
    pixels = (np.arange(bins)[:, None] - axis) * across
    return chords(pixels / radius, focus * towards_source / radius, discs)


def raw_counts(sinogram):
    """Counts, flats and darks of `(views, rows, bins)` line integrals, under an uneven beam."""
    rng = np.random.default_rng(0)
    dark, gain = rng.uniform(90, 110, sinogram.shape[1:]), rng.uniform(3e4, 4e4, sinogram.shape[1:])
    return dark + gain * np.exp(-sinogram), np.stack([dark + gain - 5, dark + gain + 5]), np.stack([dark] * 3)


def heltomo_struct(sinogram, angles_deg, **changes):
    """A HelTomo struct with magnification 2. A parameter changed to None is left out."""
    parameters = {
        "projectName": "discs",
        "geometryType": "Cone",
        "distanceSourceOrigin": 200.0,
        "distanceSourceDetector": 400.0,
        "angles": np.asarray(angles_deg, float),
        "pixelSize": 0.05,
        "pixelSizePost": 0.4,
        "effectivePixelSizePost": 0.2,
    } | changes
    parameters = {name: value for name, value in parameters.items() if value is not None}
    return {"type": f"{sinogram.ndim}D", "sinogram": sinogram, "parameters": parameters}


def write_stempo(path, angles_deg=None):
    """A file like STEMPO's: 360 fan-beam views of 280 bins, of a disc that crosses a 280² image."""
    angles_deg = np.arange(360.0) if angles_deg is None else angles_deg
    views = [
        disc_sinogram(angle, bins=280, focus=1000, discs=[*DISCS[::2], (x, 0.2, 0.15, 2.0)])
        for angle, x in zip(angles_deg, np.linspace(-0.35, 0.35, len(angles_deg)), strict=True)
    ]
    return write_mat(path, {"CtData": heltomo_struct(np.stack(views), angles_deg, numDetectorsPost=280)})


def write_mat(path, variables, version="5"):
    """Write dicts as structs, and lists of dicts as struct arrays."""
    if version == "5":
        scipy.io.savemat(path, {name: _records(value) for name, value in variables.items()}, appendmat=False)
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _store(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def _records(value):
    if not isinstance(value, list):
        return value
    records = np.empty(len(value), [(name, object) for name in value[0]])
    for n, fields in enumerate(value):
        records[n] = tuple(fields.values())
    return records


def _store(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, content in value.items():
            _store(node, field, content)
    elif isinstance(value, list):
        node, kind, heap = group.create_group(name), "struct", group.file.require_group("#refs#")
        for field in value[0]:
            references = [
                [_store(heap, f"{name}{field}{n}", item[field]).ref] for n, item in enumerate(value)
            ]
            node.create_dataset(field, data=references, dtype=h5py.ref_dtype)
    elif isinstance(value, str):
        node, kind = group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2")), "char"
    else:
        node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def write_hdf5(path, datasets, attributes=None):
    with h5py.File(path, "w") as file:
        file.update(datasets)
        for name, values in (attributes or {}).items():
            file[name].attrs.update(values)
    return path


def write_npz(path, **arrays):
    np.savez(path, **arrays)
    return path


def write_npy(path, array):
    np.save(path, array)
    return path


def write_tiffs(folder, pattern, images, first=0):
    """One file an image. `pattern` has a place for its number, and may name a subfolder."""
    for number, image in enumerate(images, first):
        path = folder / pattern.format(number)
        path.parent.mkdir(exist_ok=True)
        tifffile.imwrite(path, image)
    return folder


def write_ole(path, streams):
    """A compound file of arrays by path, in sectors of 4096 bytes. Siblings are chained, not balanced."""
    sector, small, end, free = 4096, 64, -2, -1
    body, table, mini, mini_table = bytearray(), [], bytearray(), []

    def append(content, store, links, size):
        start, count = len(links), -(-len(content) // size)
        store += content.ljust(count * size, b"\0")
        links += [*range(start + 1, start + count), end]
        return start

    nodes = {"": {"name": "Root Entry", "kind": 5}}
    for name, values in streams.items():
        parts = name.split("/")
        for depth, part in enumerate(parts, 1):
            if (here := "/".join(parts[:depth])) not in nodes:
                parent = nodes["/".join(parts[: depth - 1])]
                nodes[here] = {"name": part, "kind": 1, "next": parent.get("child", free)}
                parent["child"] = len(nodes) - 1
        content = values.tobytes()
        place = (body, table, sector) if len(content) >= sector else (mini, mini_table, small)
        nodes[name] |= {"kind": 2, "start": append(content, *place), "size": len(content)}
    nodes[""] |= {"start": append(bytes(mini), body, table, sector), "size": len(mini)}
    mini_start = append(np.array(mini_table, "<i4").tobytes(), body, table, sector)
    entries = b"".join(
        struct.pack(
            "<64sHBB3i36xiQ",
            *(node["name"].encode("utf-16-le"), 2 * len(node["name"]) + 2, node["kind"], 1, free),
            *(node.get("next", free), node.get("child", free), node.get("start", 0), node.get("size", 0)),
        )
        for node in nodes.values()
    )
    directory = append(entries, body, table, sector)
    sizes = (len(table) - directory, 1, directory, 0, sector, mini_start, directory - mini_start, end, 0)
    header = struct.pack("<8s16x5H6x9i", bytes.fromhex("d0cf11e0a1b11ae1"), 62, 4, 0xFFFE, 12, 6, *sizes)
    header += np.array([len(table)] + [free] * 108, "<i4").tobytes()
    links = np.array([*table, -3], "<i4").tobytes()
    path.write_bytes(header.ljust(sector, b"\0") + body + links.ljust(sector, b"\xff"))
    return path
