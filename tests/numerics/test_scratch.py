import gc
import weakref

import torch

import mrlr_torch as mrlr
from mrlr_torch.numerics import scratch
from mrlr_torch.numerics.scratch import new_empty, out_like, recycling

LARGE = torch.zeros(1 << 17)


def test_only_memory_that_nothing_refers_to_is_reused():
    with recycling():
        first = new_empty(LARGE)
        address, view = first.data_ptr(), first[5:].numpy()
        del first
        assert (second := new_empty(LARGE)).data_ptr() != address
        del view
        assert new_empty(LARGE).data_ptr() == address != second.data_ptr()


def test_a_result_keeps_no_idle_memory_alive():
    with recycling():
        kept, pool = new_empty(LARGE).fill_(1), weakref.ref(scratch._pool.get())
    gc.collect()
    assert pool() is None
    assert kept.sum() == len(LARGE)


def test_autograd_gets_no_out_argument():
    assert out_like(LARGE, torch.ones((), requires_grad=True)) is None


def test_recycling_changes_neither_images_nor_gradients(monkeypatch):
    scan = mrlr.phantom.simulate(size=16, views=30, window=10)

    def results():
        A, prior = mrlr.Projector(scan.geometry), mrlr.MRLR(0.05, patch=4) + mrlr.TV(0.01, 0.01)
        seen, data = [], scan.sinogram.clone().requires_grad_()
        mrlr.reconstruct(A, scan.sinogram, prior, iterations=15, callback=lambda r: seen.append(r.image))
        mrlr.reconstruct(A, data, prior, iterations=6).image.square().sum().backward()
        return *seen, data.grad

    plain = results()
    monkeypatch.setattr(scratch, "SMALLEST", 1)
    torch.testing.assert_close(results(), plain)
