"""The periodized wavelet transform of `operators.wavelet`, one image at a time within the cache.

Analysis and synthesis are the same polyphase step: two lines out, from as many lines as the filter
has taps.
"""

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.kernels.cpu.runtime import inline, kernel, shares, spread
from mrlr_torch.kernels.cpu.simd import LANES, WINDOW, aligned_zeros, load, lookup, splat, store


def transform(images: NDArray, out: NDArray, filters: NDArray, levels: int, inverse: bool) -> None:
    """Fill `out` from `images` `(N, D, H, W)`. `filters` are PyWavelets' `rec_lo` and `rec_hi`."""
    if inverse:  # rows: even and odd outputs; columns: low-pass inputs, then high-pass ones
        filters = filters.reshape(2, -1, 2)[:, ::-1].reshape(-1, 2).T
    mix = np.ascontiguousarray(filters, images.dtype)
    spread(_transform, shares(len(images), 2), images, out, mix, levels, inverse)


@inline
def _copy(source: NDArray, start: int, target: NDArray, place: int, count: int) -> None:
    whole = count - count % LANES
    for k in range(0, whole, LANES):
        store(target, place + k, load(source, start + k))
    for k in range(whole, count):
        target[place + k] = source[start + k]


@inline
def _blend(
    source: NDArray, starts: NDArray, mix: NDArray, target: NDArray, a: int, b: int, count: int
) -> None:
    """Write `count` values of each row of `mix @ lines` at `a` and `b`. The lines begin at `starts`."""
    if count < LANES:
        for k in range(count):
            target[a + k] = target[b + k] = 0
            for tap in range(len(starts)):
                target[a + k] += mix[0, tap] * source[starts[tap] + k]
                target[b + k] += mix[1, tap] * source[starts[tap] + k]
        return
    for k in range(0, count, 2 * LANES):  # the last vectors overlap their neighbours
        i, j = min(k, count - LANES), min(k + LANES, count - LANES)
        ai = aj = bi = bj = splat(0, source)
        for tap in range(len(starts)):
            u, v = load(source, starts[tap] + i), load(source, starts[tap] + j)
            ai, aj, bi, bj = (
                ai + u * mix[0, tap],
                aj + v * mix[0, tap],
                bi + u * mix[1, tap],
                bj + v * mix[1, tap],
            )
        store(target, a + i, ai)
        store(target, a + j, aj)
        store(target, b + i, bi)
        store(target, b + j, bj)


@kernel
def _schedule(size: int, taps: int, inverse: bool) -> NDArray:
    """For each pair of outputs along an axis: the places of its inputs, then its own two places."""
    pairs, lag = size // 2, taps // 2 - 1
    high = size - pairs
    places = np.empty((pairs, taps + 2), np.int64)
    for i in range(pairs):
        for tap in range(taps):
            if inverse:
                places[i, tap] = (i + tap % (lag + 1) - lag) % pairs + tap // (lag + 1) * high
            else:
                places[i, tap] = (2 * i + tap - lag) % (2 * pairs)
        for e in range(2):
            places[i, taps + e] = (2 * i + e - lag) % (2 * pairs) if inverse else i + e * high
    return places


@kernel
def _across(
    source: NDArray,
    target: NDArray,
    origins: NDArray,
    size: int,
    stride: int,
    width: int,
    mix: NDArray,
    inverse: bool,
) -> None:
    """One level along an axis that is not the last, for the lines of `width` values at `origins`."""
    taps = mix.shape[1]
    places = _schedule(size, taps, inverse) * stride
    starts = np.empty(taps, np.int64)
    for origin in origins:
        for i in range(len(places)):
            for tap in range(taps):
                starts[tap] = origin + places[i, tap]
            _blend(source, starts, mix, target, origin + places[i, taps], origin + places[i, taps + 1], width)
        if size % 2:
            old, new = (size // 2, size - 1) if inverse else (size - 1, size // 2)
            _copy(source, origin + old * stride, target, origin + new * stride, width)


@kernel
def _along(
    source: NDArray, target: NDArray, origins: NDArray, size: int, mix: NDArray, inverse: bool
) -> None:
    """One level along the last axis, for the lines at `origins`. It may work in place.

    Each line is first extended periodically: whole for analysis, and each half for synthesis.
    """
    taps, pairs = mix.shape[1], size // 2
    lag, high, lane, tap = taps // 2 - 1, size - pairs, np.arange(LANES), np.arange(taps)
    parts, period, hop = (2, pairs, LANES // 2) if inverse else (1, 2 * pairs, 2 * LANES)
    length = period + 2 * lag
    extended = np.zeros(parts * length + 5 * WINDOW, source.dtype)
    result = np.empty(size + 4 * LANES, source.dtype)
    rim = np.concatenate((np.arange(lag), np.arange(lag + period, length)))[: 2 * lag if pairs else 0]
    wrapped = (rim - lag) % max(period, 1)
    weights = np.empty((2, taps, LANES), source.dtype)
    for t in range(taps):
        for k in range(LANES):
            weights[0, t, k], weights[1, t, k] = mix[(k + lag) % 2 if inverse else 0, t], mix[1, t]
    starts = tap // (lag + 1) * length + tap % (lag + 1) + lag // 2 if inverse else tap
    index = load(((lane + lag % 2) // 2 if inverse else 2 * lane).astype(np.int32), 0)
    old, new = (pairs, size - 1) if inverse else (size - 1, pairs)
    for origin in origins:
        for part in range(parts):
            _copy(source, origin + part * high, extended, part * length + lag, period)
            for i in range(len(rim)):
                extended[part * length + rim[i]] = source[origin + part * high + wrapped[i]]
        for half in range(2 // parts):
            for k in range(0, parts * pairs, 4 * LANES):
                a = b = c = d = splat(0, source)
                for t in range(taps):
                    at, weight = k // LANES * hop + starts[t], load(weights, (half * taps + t) * LANES)
                    a += lookup(extended, at, index, True) * weight
                    b += lookup(extended, at + hop, index, True) * weight
                    c += lookup(extended, at + 2 * hop, index, True) * weight
                    d += lookup(extended, at + 3 * hop, index, True) * weight
                for i, total in enumerate((a, b, c, d)):
                    store(result, half * high + k + i * LANES, total)
        if size % 2:
            result[new] = source[origin + old]
        _copy(result, 0, target, origin, size)


@kernel
def _transform(
    begin: int, end: int, images: NDArray, out: NDArray, mix: NDArray, levels: int, inverse: bool
) -> None:
    depth, height, width = images.shape[1:]
    buffer = aligned_zeros(depth * height * width, images)
    for n in range(begin, end):
        source, work = images[n].ravel(), out[n].ravel()
        if inverse:
            _copy(source, 0, work, 0, len(work))
        for turn in range(levels):
            level = levels - 1 - turn if inverse else turn
            d, h, w = -(-depth >> level), -(-height >> level), -(-width >> level)
            planes, rows = np.arange(d) * height * width, np.arange(h) * width
            lines = (planes.reshape(d, 1) + rows).ravel()
            current = work if inverse or turn else source
            if d == 1:
                _along(current, buffer, lines, w, mix, inverse)
                _across(buffer, work, planes, h, width, w, mix, inverse)
            else:
                _along(current, work, lines, w, mix, inverse)
                _across(work, buffer, planes, h, width, w, mix, inverse)
                _across(buffer, work, rows, d, height * width, w, mix, inverse)
