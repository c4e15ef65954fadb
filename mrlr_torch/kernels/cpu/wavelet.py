"""Make the periodised wavelet transform of `operators.wavelet`, one image at a time within the cache.

Analysis and synthesis are the same polyphase step: two lines out, from as many lines as the filter
has taps. Along the last axis those lines are the even and the odd samples, or the two halves, shifted.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.kernels.cpu.runtime import inline, kernel, per_thread, scratch, shares, spread
from mrlr_torch.kernels.cpu.simd import (
    LANES,
    evens,
    load,
    load_first,
    odds,
    splat,
    store,
    store_first,
    zip_high,
    zip_low,
)


def transform(images: NDArray, out: NDArray, filters: NDArray, levels: int, inverse: bool) -> None:
    """Fill `out` from `images` `(N, D, H, W)`. `filters` are PyWavelets' `rec_lo` and `rec_hi`."""
    if inverse:  # rows: even and odd outputs; columns: low-pass inputs, then high-pass ones
        filters = filters.reshape(2, -1, 2)[:, ::-1].reshape(-1, 2).T
    mix = np.ascontiguousarray(filters, images.dtype)
    count, *shape = images.shape
    taps = mix.shape[1]
    sizes, schedules = _plan(tuple(shape), levels, taps, inverse)
    flat = images.reshape(count, -1), out.reshape(count, -1)

    @per_thread
    def workspace() -> list[NDArray]:
        return [scratch((n,), images.dtype) for n in (images[0].size, 4 * (shape[2] + taps + LANES))]

    def work(begin: int, end: int) -> None:
        _transform(begin, end, *flat, tuple(shape), sizes, schedules, mix, inverse, *workspace())

    spread(work, shares(count, images.size, 2))


@lru_cache
def _plan(shape: tuple[int, ...], levels: int, taps: int, inverse: bool) -> tuple[NDArray, NDArray]:
    """List each axis of each level in turn: its size, and the offsets of each pair's inputs and outputs."""
    sizes = np.array([[-(-n >> level) for n in shape] for level in sorted(range(levels), reverse=inverse)])
    schedules = np.zeros((levels, 3, max(shape) // 2 + 1, taps + 2), np.int64)
    tap = np.arange(taps)
    lag = taps // 2 - 1
    two = np.arange(2)
    for (turn, axis), size in np.ndenumerate(sizes[:, :2]):
        pairs = size // 2
        high = size - size // 2
        i = np.arange(pairs)[:, None]
        if inverse:
            places = (
                (i + tap % (lag + 1) - lag) % pairs + tap // (lag + 1) * high,
                (2 * i + two - lag) % (2 * pairs),
            )
        else:
            places = (2 * i + tap - lag) % (2 * pairs), i + two * high
        schedules[turn, axis, :pairs] = np.hstack(places) * np.prod(shape[axis + 1 :])
    half = shape[2] + taps + LANES
    schedules[:, 2, 0, :taps] = (
        tap // (lag + 1) * half + tap % (lag + 1) if inverse else tap % 2 * half + tap // 2
    )
    schedules[:, 2, 0, taps:] = 2 * half, 3 * half
    return sizes, schedules


@inline
def _copy(source: NDArray, start: int, target: NDArray, place: int, count: int) -> None:
    if count < LANES:
        store_first(target, place, count, load_first(source, start, count))
        return
    for k in range(0, count, LANES):  # the last vector overlaps its neighbour
        store(target, place + min(k, count - LANES), load(source, start + min(k, count - LANES)))


@inline
def _unzip(source: NDArray, start: int, target: NDArray, even: int, odd: int, pairs: int) -> None:
    if pairs < LANES:
        a = load_first(source, start, 2 * pairs)
        b = load_first(source, start + LANES, 2 * pairs - LANES)
        store_first(target, even, pairs, evens(a, b))
        store_first(target, odd, pairs, odds(a, b))
        return
    for turn in range(0, pairs, LANES):
        k = min(turn, pairs - LANES)
        a = load(source, start + 2 * k)
        b = load(source, start + 2 * k + LANES)
        store(target, even + k, evens(a, b))
        store(target, odd + k, odds(a, b))


@inline
def _zip(source: NDArray, even: int, odd: int, target: NDArray, start: int, pairs: int) -> None:
    if pairs < LANES:
        a = load_first(source, even, pairs)
        b = load_first(source, odd, pairs)
        store_first(target, start, 2 * pairs, zip_low(a, b))
        store_first(target, start + LANES, 2 * pairs - LANES, zip_high(a, b))
        return
    for turn in range(0, pairs, LANES):
        k = min(turn, pairs - LANES)
        a = load(source, even + k)
        b = load(source, odd + k)
        store(target, start + 2 * k, zip_low(a, b))
        store(target, start + 2 * k + LANES, zip_high(a, b))


@inline
def _blend(source: NDArray, target: NDArray, origin: int, places: NDArray, mix: NDArray, count: int) -> None:
    """Write `count` values of each row of `mix @ lines`. The lines and then the outputs are at `places`."""
    taps = mix.shape[1]
    a = origin + places[taps]
    b = origin + places[taps + 1]
    if count <= 2 * LANES:
        for k in range(0, count, LANES):
            first = second = splat(0, source)
            for tap in range(taps):
                line = load_first(source, origin + places[tap] + k, count - k)
                first = first + line * mix[0, tap]
                second = second + line * mix[1, tap]
            store_first(target, a + k, count - k, first)
            store_first(target, b + k, count - k, second)
        return
    for k in range(0, count, 4 * LANES):  # the last vectors overlap their neighbours
        last = count - LANES
        i = min(k, last)
        j = min(k + LANES, last)
        m = min(k + 2 * LANES, last)
        n = min(k + 3 * LANES, last)
        ai = aj = am = an = bi = bj = bm = bn = splat(0, source)
        for tap in range(taps):
            at = origin + places[tap]
            p = mix[0, tap]
            q = mix[1, tap]
            t = load(source, at + i)
            u = load(source, at + j)
            v = load(source, at + m)
            w = load(source, at + n)
            ai = ai + t * p
            aj = aj + u * p
            am = am + v * p
            an = an + w * p
            bi = bi + t * q
            bj = bj + u * q
            bm = bm + v * q
            bn = bn + w * q
        store(target, a + i, ai)
        store(target, a + j, aj)
        store(target, a + m, am)
        store(target, a + n, an)
        store(target, b + i, bi)
        store(target, b + j, bj)
        store(target, b + m, bm)
        store(target, b + n, bn)


@inline
def _across(
    source: NDArray,
    target: NDArray,
    origin: int,
    size: int,
    stride: int,
    width: int,
    schedule: NDArray,
    mix: NDArray,
    inverse: bool,
) -> None:
    """Make one level along an axis that is not the last, for the lines of `width` values at `origin`."""
    for pair in range(size // 2):
        _blend(source, target, origin, schedule[pair], mix, width)
    if size % 2:
        old, new = (size // 2, size - 1) if inverse else (size - 1, size // 2)
        _copy(source, origin + old * stride, target, origin + new * stride, width)


@inline
def _wrapped(index: int, period: int) -> int:
    """Return the remainder without a division, for an index near the period's range."""
    while index < 0:
        index += period
    while index >= period:
        index -= period
    return index


@inline
def _along(
    source: NDArray,
    target: NDArray,
    origin: int,
    size: int,
    places: NDArray,
    mix: NDArray,
    inverse: bool,
    line: NDArray,
) -> None:
    """Make one level along the last axis, for the line at `origin`. It may work in place.

    `line` holds the two phases of the input, extended periodically, and then the two of the output.
    """
    pairs = size // 2
    lag = mix.shape[1] // 2 - 1
    half = len(line) // 4
    odd_one = source[origin + (pairs if inverse else size - 1)]
    before = lag if inverse else (lag + 1) // 2
    if inverse:
        _copy(source, origin, line, before, pairs)
        _copy(source, origin + size - pairs, line, half + before, pairs)
    else:
        even, odd = (half + lag // 2, before) if lag % 2 else (before, half + before)
        _unzip(source, origin, line, even, odd, pairs)
    for phase in range(2 if pairs else 0):
        start = lag // 2 if phase and not inverse else before
        for k in range(lag):
            out = k - start if k < start else k - start + pairs
            line[phase * half + start + out] = line[phase * half + start + _wrapped(out, pairs)]
    _blend(line, line, 0, places, mix, max(pairs, LANES))
    if inverse:
        for k in range(min(lag, 2 * pairs)):  # these wrap round
            target[origin + _wrapped(k - lag, 2 * pairs)] = line[(2 + k % 2) * half + k // 2]
        if lag % 2 and lag < 2 * pairs:
            target[origin] = line[3 * half + lag // 2]
        skip = (lag + 1) // 2
        _zip(line, 2 * half + skip, 3 * half + skip, target, origin + lag % 2, pairs - skip)
    else:
        _copy(line, 2 * half, target, origin, pairs)
        _copy(line, 3 * half, target, origin + size - pairs, pairs)
    if size % 2:
        target[origin + (size - 1 if inverse else pairs)] = odd_one


@kernel
def _transform(
    begin: int,
    end: int,
    images: NDArray,
    out: NDArray,
    shape: tuple,
    sizes: NDArray,
    schedules: NDArray,
    mix: NDArray,
    inverse: bool,
    buffer: NDArray,
    line: NDArray,
) -> None:
    width = shape[2]
    plane = shape[1] * shape[2]
    for n in range(begin, end):
        source = images[n]
        work = out[n]
        if inverse:
            _copy(source, 0, work, 0, len(work))
        for turn in range(len(sizes)):
            d = sizes[turn, 0]
            h = sizes[turn, 1]
            w = sizes[turn, 2]
            current = work if inverse or turn else source
            near, far = (work, buffer) if d > 1 else (buffer, work)
            for z in range(d):
                for y in range(h):
                    _along(current, near, z * plane + y * width, w, schedules[turn, 2, 0], mix, inverse, line)
                _across(near, far, z * plane, h, width, w, schedules[turn, 1], mix, inverse)
            for y in range(h if d > 1 else 0):
                _across(buffer, work, y * width, d, plane, w, schedules[turn, 0], mix, inverse)
