import re
import subprocess
import sys
import tracemalloc

import h5py
import numpy as np
import pytest

from mrlr_torch import load, memory
from mrlr_torch.errors import InputError
from tests.io.files import write_npy


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used"),
    [
        ("0::/job/step", "job", "memory.max", "anon"),
        ("4:memory:/job", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_an_enclosing_control_group_limits_the_memory(tmp_path, line, folder, limit, used):
    group = f"sys/fs/cgroup/{folder}"
    files = {
        "proc/self/cgroup": line,
        f"{group}/{limit}": "1000\n",
        f"{group}/memory.stat": f"file 9\n{used} 300",
    }
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    assert list(memory._cgroups(tmp_path)) == [700]


@pytest.mark.skipif(sys.platform != "linux", reason="needs an enforced RLIMIT_AS")
def test_ulimit_limits_the_memory():
    code = (
        "import resource, mrlr_torch.memory as memory;"
        "resource.setrlimit(resource.RLIMIT_AS, (200_000_000,) * 2); print(memory.available_memory())"
    )
    assert 1e8 < int(subprocess.check_output([sys.executable, "-c", code])) < 2e8


def test_one_row_of_a_huge_file_opens_and_all_are_refused(tmp_path):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("projections", (200, 10**8, 300), "f4", chunks=(200, 1, 300), fillvalue=0.5)
    tracemalloc.start()
    scan = load(tmp_path / "huge.h5", angles="0:180")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert scan.sinogram.shape == (1, 200, 300)
    assert peak < 1e7
    with pytest.raises(InputError, match=r"^huge.h5: reading it takes about 192.0 TB"):
        load(tmp_path / "huge.h5", angles="0:180", rows=":")


def test_what_a_refusal_suggests_does_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_machine", lambda: 270_000)
    path = write_npy(tmp_path / "scan.npy", np.zeros((30, 40, 50), np.float32))
    options = {"angles": "0:180", "order": "views,rows,bins"}
    with pytest.raises(InputError) as caught:
        load(path, rows=":", **options)
    rows, binning = re.search(r"--rows (\S+) or --binning (\d+) would fit", str(caught.value)).groups()
    assert load(path, rows=rows, **options).sinogram.shape == (1, 30, 5, 50)
    assert load(path, rows=":", binning=int(binning), **options).sinogram.shape == (1, 30, 13, 16)


def test_on_macos_the_free_pages_count_and_not_all(monkeypatch):
    table = (
        "Mach Virtual Memory Statistics: (page size of 16384 bytes)\n"
        "Pages free:       100.\nPages active:    9000.\nPages inactive:    20.\nPages speculative:  3.\n"
    )
    monkeypatch.setattr(subprocess, "check_output", lambda *_, **__: table)
    assert memory._free_on_macos() == 123 * 16384
