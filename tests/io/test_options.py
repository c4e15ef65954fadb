import inspect
import subprocess
import sys
from dataclasses import fields

import pytest

from mrlr_torch import load
from mrlr_torch.errors import InputError
from mrlr_torch.io.options import ReadOptions


def test_load_takes_every_option():
    _, *keywords = inspect.signature(load).parameters.values()
    expected = [(field.name, field.type, field.default) for field in fields(ReadOptions) if field.metadata]
    assert [(keyword.name, keyword.annotation, keyword.default) for keyword in keywords] == expected


def test_the_light_modules_need_no_numpy():
    modules = ", ".join(
        f"mrlr_torch.{name}" for name in ("io.options", "io.read.text", "store.atomic", "memory")
    )
    subprocess.run(
        [sys.executable, "-c", f"import sys, {modules}; sys.exit('numpy' in sys.modules)"], check=True
    )


@pytest.mark.parametrize(
    ("size", "shape"), [(8, (8, 8)), ("8", (8, 8)), ("4x5", (4, 5)), ([3, 4, 5], (3, 4, 5))]
)
def test_sizes(size, shape):
    assert ReadOptions(size=size).image_shape() == shape


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"size": "0"}, "size must be a whole number"),
        ({"size": "1,2,3,4"}, "N, H,W or D,H,W"),
        ({"rows": "5:2"}, "A < B"),
        ({"rows": -1}, "rows must be"),
        ({"axis": "middle"}, "column or 'auto'"),
        ({"binning": 0}, "binning must be"),
        ({"pixel_size": float("nan")}, "finite"),
        ({"values": "count"}, "did you mean 'counts'"),
        ({"values": "transmission", "flats": "flat.npy"}, "correct counts"),
        ({"order": "view,bins"}, "did you mean 'views'"),
        ({"order": "rows,bins"}, "must name views and bins"),
    ],
)
def test_wrong_options_are_named(option, message):
    with pytest.raises(InputError, match=message):
        ReadOptions(**option)
