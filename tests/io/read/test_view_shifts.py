"""No other column of a table is taken for the shifts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrlr_torch import InputError
from mrlr_torch.io.read.view_shifts import read_view_shifts

NUMBERS = np.arange(12)
ACROSS, ALONG = np.random.default_rng(0).uniform(-2, 2, (2, 12))
NONE = np.zeros(12)


def read(tmp_path, header, columns, name="", delimiter=","):
    np.savetxt(tmp_path / "shifts.csv", np.stack(columns, 1), header=header, delimiter=delimiter)
    return read_view_shifts(f"{tmp_path / 'shifts.csv'}{name}", 12, (32, 32), None).T


@pytest.mark.parametrize("delimiter", [",", " "])
@pytest.mark.parametrize(
    ("header", "columns", "name", "expected"),
    [
        ("", [NUMBERS, ACROSS], "", [ACROSS, NONE]),
        ("view,dy", [NUMBERS + 1, ALONG], "", [NONE, ALONG]),
        ("row,dx,dy", [NUMBERS, ACROSS, ALONG], "", [ACROSS, ALONG]),
        ("shiftY,shiftX", [ALONG, ACROSS], "", [ACROSS, ALONG]),
        ("time,dx", [NUMBERS / 2, ACROSS], ":dx", [ACROSS, NONE]),
        ("dx,dy", [ACROSS, ALONG], ":dy", [NONE, ALONG]),
        ("dx,dy", [NUMBERS / 2, ALONG], "", [NUMBERS / 2, ALONG]),
        ("", [NUMBERS], "", [NUMBERS, NONE]),
        ("the shifts at each angle", [ACROSS, ALONG], "", [ACROSS, ALONG]),
    ],
)
def test_the_columns_of_shifts(tmp_path, delimiter, header, columns, name, expected):
    assert_allclose(read(tmp_path, header.replace(",", delimiter), columns, name, delimiter), expected)


@pytest.mark.parametrize(
    ("header", "name", "cause"),
    [("time,dx", "", "'time' has no shifts"), ("angle,dx", "", "'angle' has no"), ("dx,dy", ":dz", "'dz'")],
)
def test_refusals(tmp_path, header, name, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, header, [NUMBERS / 2, ACROSS], name)
