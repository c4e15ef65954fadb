"""Parts of one array are written by several processes, of which no two touch one page."""

import tempfile
from itertools import pairwise
from pathlib import Path
from unittest import mock

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from mrlr_torch.store import disk
from mrlr_torch.store.disk import DiskArray


def changed_pages(before, after):
    return set(np.flatnonzero(np.frombuffer(before, "u1") != np.frombuffer(after, "u1")) // disk.PAGE)


@given(
    shape=st.tuples(st.integers(1, 4), st.integers(2, 9), st.integers(1, 7), st.integers(1, 9)),
    page=st.sampled_from([16, 64, 256, 4096]),
    axis=st.integers(0, 1),
    seed=st.integers(0, 99),
)
def test_each_page_has_one_writer_and_the_checksums_are_the_files(shape, page, axis, seed):
    random = np.random.default_rng(seed)
    values = random.uniform(1, 2, (*shape[:3], 2 * shape[3])).astype("f4")[..., ::2]
    cuts = sorted({0, *random.integers(0, shape[axis], 2), shape[axis]})
    places = [(*[slice(0, shape[0])] * axis, slice(*ends)) for ends in pairwise(cuts)]
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(disk, "PAGE", page):
        array = DiskArray.create(Path(folder, "images.npy"), shape)
        writers = []
        checksums = []
        seams = []
        for place in places:
            before = array.path.read_bytes()
            checksum, rest = array.write_own_pages(place, values[place])
            writers.append(changed_pages(before, array.path.read_bytes()))
            checksums.append(checksum)
            seams += rest
        before = array.path.read_bytes()
        array.write_seams(seams)
        writers.append(changed_pages(before, array.path.read_bytes()))

        assert sum(map(len, writers)) == len(set().union(*writers))
        assert all(len(seam.content) < page for seam in seams)
        assert_array_equal(np.load(array.path), values)
        assert checksums == [array.checksum(place) for place in places]
