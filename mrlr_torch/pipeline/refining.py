"""Let a method refine at full resolution, slab by slab, what it has prepared on the binned scan.

A slab is refined once, from frames all over the scan, and all its blocks of time then share the result.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from mrlr_torch.methods.recipe import SLAB_IMAGE, SlabContext, recipe_of
from mrlr_torch.pipeline.cutter import VALUE_BYTES
from mrlr_torch.pipeline.fields import SlabCorrection
from mrlr_torch.pipeline.plan import Round, Span
from mrlr_torch.pipeline.slabs import Slabs
from mrlr_torch.pipeline.tasks import Task
from mrlr_torch.store.disk import DiskArray
from mrlr_torch.store.records import Record
from mrlr_torch.store.stages import Store, vouch_for

COPIES_A_FRAME = 3
"""While a slab's views are read, each of its frames is held this many times as an image, and as views."""

COST = 1.0
"""The progress bar counts the refinement of a slab as this many solves of all its frames."""


@dataclass(frozen=True, eq=False)
class Refinement:
    """The refinement of a round's slabs.

    Attributes:
        slabs: The pieces, with what was prepared on the binned scan.
        spans: The slices of each slab.
        room: How many images of the thickest slab fit in the memory of a piece.
        image: Where the slabs' images go, on a grid that is a whole number of times finer than the scan's.
    """

    slabs: Slabs
    spans: list[Span]
    room: float
    image: DiskArray

    @staticmethod
    def of(store: Store, each: Round, slabs: Slabs) -> "Refinement | None":
        """Return the refinement of the last round, or None if the method makes none."""
        spans = list(dict.fromkeys(piece.slices for piece in each.pieces))
        space = slabs.geometry.image_shape
        room = each.memory / (VALUE_BYTES * max(len(span.solved) for span in spans) * math.prod(space[-2:]))
        fineness = recipe_of(slabs.method).slab_fineness(room, len(space))
        if each.factor > 1 or not fineness:
            return None
        image = store.array(SLAB_IMAGE, (1, *(fineness * n for n in space)))
        return Refinement(replace(slabs, image=image), spans, room, image)

    def tasks(self) -> list[Task]:
        """Return a task for each slab."""
        return [
            Task(
                f"slab {number} of {len(self.spans)}",
                partial(self._refine, span),
                COST * self.slabs.geometry.frames * len(span.solved),
            )
            for number, span in enumerate(self.spans, 1)
        ]

    def applied(self, records: Sequence[Record]) -> Slabs:
        """Return the slabs with their image, and with the corrections in the `records` of their tasks."""
        prepared = {}
        for name, field in self.slabs.prepared.items():
            corrections = [
                SlabCorrection(span, record[name])
                for span, record in zip(self.spans, records, strict=True)
                if name in record
            ]
            prepared[name] = replace(field, corrections=tuple(corrections))
        return replace(self.slabs, prepared=prepared)

    def _refine(self, span: Span) -> Record:
        slabs = self.slabs
        g = slabs.geometry
        views_an_image = g.views * g.bins / math.prod(g.image_shape[-2:])
        most = max(1, int(self.room / (COPIES_A_FRAME * (1 + views_an_image))))
        stride = math.ceil(g.frames / most)
        frames = range((g.frames - 1) % stride // 2, g.frames, stride)

        def prepared(name: str, frame: int) -> Tensor:
            return slabs.prepared[name].on(g, [frame], span.solved, slabs.device)[0]

        context = SlabContext(frames, g.frames, slabs.fineness, self.room, prepared)
        setup = partial(slabs.own_problem, list(frames), span.solved)
        refined = recipe_of(slabs.method).refine(setup, context)
        if refined is None:
            return {"parts": {}}
        slabs.require_token()
        place: tuple[slice, ...] = (slice(0, 1),)
        image = refined.image
        if g.rows is not None:
            place += (slabs.in_image(span.kept),)
            image = image[slabs.in_image(span.inner)]
        checksum, seams = self.image.write_own_pages(place, image[None].numpy(force=True))
        corrections = {name: values.numpy(force=True) for name, values in refined.corrections.items()}
        return corrections | {"parts": vouch_for(self.image, place, checksum), "seams": {SLAB_IMAGE: seams}}
