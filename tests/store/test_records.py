import json
import tracemalloc
from unittest import mock
from zipfile import ZipFile

import numpy as np
import pytest
import torch

from mrlr_torch import InputError
from mrlr_torch.store.records import read_record, write_record


def test_tensors_come_back_as_they_were(tmp_path):
    snapshot = {
        "final/x": torch.rand(3, 500, dtype=torch.complex64).conj(),
        "final/iteration": torch.tensor(7),
        "done/weights": torch.tensor(0.1, dtype=torch.float64).expand(2, 3),
    }
    write_record(tmp_path / "c", {"nested": snapshot, "number": np.float32(0.5), "none": None})
    found = read_record(tmp_path / "c", torch.from_numpy)
    torch.testing.assert_close(found.pop("nested"), snapshot, rtol=0, atol=0)
    assert found == {"number": 0.5, "none": None}


def test_one_array_at_a_time_is_in_the_hosts_memory(tmp_path):
    on_a_gpu = mock.Mock(numpy=lambda force: np.ones(1 << 20))
    tracemalloc.start()
    write_record(tmp_path / "c", dict.fromkeys("abcdefgh", on_a_gpu))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * 8 * (1 << 20) and read_record(tmp_path / "c", np.sum) == dict.fromkeys(
        "abcdefgh", 1 << 20
    )


def test_any_flipped_bit_is_noticed_or_harmless(tmp_path):
    path = tmp_path / "c"
    record = {"x": np.arange(20.0), "weight": 0.25}
    write_record(path, record)
    content, refused = path.read_bytes(), 0
    for place in range(len(content)):
        path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        try:
            np.testing.assert_equal(read_record(path), record)
        except InputError:
            refused += 1
    assert refused > len(content) / 2


def test_a_later_format_and_pickles_are_refused(tmp_path):
    for version, message in (99, "format version 99 is newer"), (3, "allow_pickle=False"):
        np.savez(tmp_path / "c.npz", x=np.array({"a": 1}))
        with ZipFile(tmp_path / "c.npz", "a") as file:
            file.writestr("record.json", json.dumps({"format_version": version, "record": {".npy": "x.npy"}}))
        with pytest.raises(InputError, match=message):
            read_record(tmp_path / "c.npz")
