"""Scans move whole: to another precision, out of a worker, and through a trainer's hands."""

import sys
import threading
from dataclasses import fields
from multiprocessing.reduction import ForkingPickler

import pytest
import torch
from torch.utils.data import DataLoader

import mrlr_torch as mrlr


def each_kind():
    x, maps, mask = torch.rand(3, 8, 8), torch.randn(2, 8, 8, dtype=torch.cfloat), torch.ones(3, 1, 8) > 0
    A = mrlr.CartesianMRI(maps, mask)
    yield mrlr.phantom.simulate(size=8, views=12, window=4)
    yield mrlr.MRIScan(A(x), mask, maps, reference=1j * x)
    yield mrlr.OperatorScan(A, A(x), reference=x)


def test_the_reference_follows_and_complex_values_stay_complex():
    for scan in each_kind():
        moved = mrlr.ScanBatch([scan]).to(torch.float64)[0]
        for old, new in (scan.data, moved.data), (scan.reference, moved.reference):
            assert (
                new.real.dtype == torch.float64
                and new.is_complex() == old.is_complex()
                and (new == old).all()
            )
        assert moved.operator()(moved.reference).dtype == moved.data.dtype


class Masked(torch.utils.data.Dataset):
    def __init__(self, extra=None):
        self.extra = extra

    def __len__(self):
        return 2

    def __getitem__(self, number):
        mask = torch.arange(8) > number
        A = mrlr.operators.Pair(lambda x: mask * x, lambda y: mask * y, (2, 8, 8))
        A.extra = self.extra and self.extra()
        return mrlr.OperatorScan(A, A(torch.ones(2, 8, 8)))


def test_local_functions_pass_through_a_worker_and_anything_else_is_refused():
    (batch,) = DataLoader(Masked(), 2, num_workers=1, timeout=60)
    assert batch.operator()(torch.ones(2, 2, 8, 8)).equal(batch.data)
    assert batch.data.sum((1, 2, 3)).tolist() == [16 * 7, 16 * 6]
    with pytest.raises(mrlr.InputError, match="cannot be sent"):
        list(DataLoader(Masked(threading.Lock), 2, num_workers=1, timeout=60))


def test_without_cloudpickle_only_local_functions_are_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    *_, plain = each_kind()
    arrived = ForkingPickler.loads(ForkingPickler.dumps(plain))
    assert arrived.operator()(plain.reference).equal(plain.data)
    with pytest.raises(mrlr.InputError, match="pip install cloudpickle"):
        ForkingPickler.loads(ForkingPickler.dumps(Masked()[0]))


def test_lightning_finds_the_size_and_sets_the_precision():
    apply_to_collection = pytest.importorskip("lightning_utilities").apply_to_collection
    for scan in each_kind():
        batch = mrlr.ScanBatch([scan] * 5)
        # Lightning takes the size from the fields, but from the items of anything that has `__iter__`.
        assert [len(getattr(batch, field.name)) for field in fields(batch)] == [5]
        assert not hasattr(batch, "__iter__") and len(list(batch)) == 5
        double = apply_to_collection(batch, torch.Tensor, torch.Tensor.double)
        assert double.data.real.dtype == double.reference.real.dtype == torch.float64
        assert (double.data == batch.data).all() and batch.data.real.dtype == torch.float32
