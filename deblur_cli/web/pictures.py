"""The pictures that the page asks for: a part as it is, restored, and under a range of blurs."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from cachetools import LRUCache, cached

from deblur_cli.base.parallel import Workers
from deblur_cli.base.types import Array
from deblur_cli.engine.candidates import likely_blurs, sweep
from deblur_cli.engine.pages import is_split
from deblur_cli.engine.preview import Cut, Preview, pieces
from deblur_cli.engine.render import Context
from deblur_cli.image.region import inside
from deblur_cli.image.source import Source
from deblur_cli.report.blur_map import blur_overlay
from deblur_cli.report.stretch import Stretch
from deblur_cli.report.views import encode_image, kernel_picture
from deblur_cli.web.choices import Choices
from deblur_cli.web.facts import about_plan, config_text
from deblur_cli.web.lanes import message
from deblur_cli.web.tuning import PageId, Tuning

# The sides of the pieces that a view arrives in. A draft is quick, so its pieces can be larger.
_DRAFT_SIDE = 900
_FINAL_SIDE = 600
_MAP_SIDE = 1000
_SWEEP_TILES = 12
_FOUND_FROM = {"streak": "from a lamp", "region": "from one part"}
Piece = tuple[Array, tuple[str, ...]]
_FINISHED: LRUCache[Hashable, Piece] = LRUCache(48)
_FINISHING = threading.Lock()


@dataclass(frozen=True)
class Viewing:
    """One request. Its boxes are in the pixels of the picture binned by its `factor`."""

    tuning: Tuning
    sent: Mapping[str, Any]
    cancel: threading.Event

    def before(self) -> Iterator[bytes]:
        """Yield the boxes of the input."""
        for cut in self._cuts():
            yield self._picture(cut, cut.of(self._source, self.tuning.plain(self.page).full_scale))

    def draft(self) -> Iterator[bytes]:
        """Yield the boxes as quick drafts, or in final form where all of those are still kept."""
        if all(self._key(cut) in _FINISHED for cut in self._cuts(_FINAL_SIDE)):
            return self.final()
        return self._restored(is_draft=True)

    def final(self) -> Iterator[bytes]:
        """Yield the boxes as the chosen method restores them."""
        return self._restored(is_draft=False)

    def sweep(self) -> Iterator[bytes]:
        """Yield a range of blurs, then a draft of one box under each, and then their final forms."""
        centre, key = self.tuning.settings(self.choices).blur, self.sent["key"]
        specs = sweep(
            centre, key, self.tuning.document.pages[self.page.number], _SWEEP_TILES, self.sent["depth"]
        )
        offers = [self._with({"blur": str(spec)}) for spec in specs]
        for spec, choices in zip(specs, offers, strict=True):
            label = f"{spec.params[key]:g}{'°' if key == 'angle' else ' px'}"
            yield message(offer={"knobs": choices.knobs, "label": label})
        tiles = [(*each, is_draft) for is_draft in (True, False) for each in enumerate(offers)]
        yield from Workers(self.tuning.cores).map(lambda tile: self._tile(*tile), tiles)

    def likely(self) -> Iterator[bytes]:
        """Yield the few most likely blurs as they are found, each with its tile in final form."""
        found = likely_blurs(lambda flags: self.tuning.analysis(self._with(flags), self.page, self.cancel))
        for number, (flags, name) in enumerate(found):
            choices, where = self._with(flags), [text for key, text in _FOUND_FROM.items() if key in flags]
            yield message(offer={"knobs": choices.knobs, "label": ", ".join([name, *where])})
            yield self._tile(number, choices, False)

    def map(self) -> Iterator[bytes]:
        """Yield a picture of the blur over the whole frame, to lay on the view."""
        blur = self._preview(self.choices, True).plan.recipes[self.channel].degradation.blurs[0]
        overlay = blur_overlay(blur, self.tuning.plain(self.page).leading.stats.planes[0].shape, _MAP_SIDE)
        yield message(encode_image(overlay, compress_level=0))

    def config(self) -> Iterator[bytes]:
        """Yield the config that applies the choices to other pictures."""
        yield message(config=config_text(self.tuning, self.choices, self._preview(self.choices, False)))

    def command(self) -> Iterator[bytes]:
        """Yield the command line that gives the same result."""
        yield message(command=self.choices.command)

    @cached_property
    def choices(self) -> Choices:
        """The choices that were sent."""
        return Choices.of(self.tuning.start, self.sent)

    @cached_property
    def page(self) -> PageId:
        """The page on view, and which of its pictures if each has its own blur."""
        number = int(self.sent.get("page", 0))
        is_apart = is_split(self.tuning.opened.page(number), self.tuning.settings(self.choices))
        return PageId(number, int(self.sent.get("at", [0])[0]) if is_apart else None)

    @property
    def factor(self) -> int:
        """The factor by which the picture on view is binned."""
        return 1 << self.sent.get("level", 0)

    @property
    def channel(self) -> int:
        """The index of the channel on view."""
        axes = [axis for axis in self.tuning.document.pages[self.page.number].axes if axis not in "YXS"]
        return int(self.sent["at"][axes.index("C")]) if "C" in axes else 0

    @property
    def _source(self) -> Source:
        return self.tuning.source(self.page, self.factor)

    @cached_property
    def _stretch(self) -> Stretch:
        asked = self.sent.get("stretch")
        return Stretch.of(self.tuning.sample(self.page, self.channel), **asked) if asked else Stretch()

    def _with(self, flags: Mapping[str, str]) -> Choices:
        return replace(self.choices, knobs={**self.choices.knobs, **flags})

    def _preview(self, choices: Choices, is_draft: bool) -> Preview:
        return self.tuning.preview(choices, self.page, is_draft, cancel=self.cancel)

    def _tile(self, number: int, choices: Choices, is_draft: bool) -> bytes:
        (cut,), preview = self._cuts(), self._preview(choices, is_draft)
        values, _ = preview.without_fallback().restore(cut, Context(cancel=self.cancel))
        return self._picture(cut, values, not is_draft, tile=number)

    def _restored(self, is_draft: bool) -> Iterator[bytes]:
        if self.tuning.must_estimate(self.choices, self.page):
            yield message(isEstimating=True)
        preview = self._preview(self.choices, is_draft)
        kernel = kernel_picture(preview.plan.recipes[self.channel].degradation.blurs[0].typical)
        yield message(encode_image(kernel), facts=about_plan(preview, self.channel, is_draft))
        restore: Callable[[Cut], Piece] = partial(
            preview.at_scale(self._source, self.factor).restore, context=Context(cancel=self.cancel)
        )
        if not is_draft:
            restore = cached(_FINISHED, self._key, _FINISHING)(restore)

        def piece(cut: Cut) -> bytes:
            values, warnings = restore(cut)
            # What a draft or a reduced picture complains of says nothing of the result.
            is_real = self.factor == 1 and not is_draft
            return self._picture(cut, values, not is_draft, warnings=warnings if is_real else ())

        yield from Workers(self.tuning.cores).map(piece, self._cuts(_DRAFT_SIDE if is_draft else _FINAL_SIDE))

    def _cuts(self, side: int | None = None) -> Sequence[Cut]:
        at = tuple(self.sent.get("at", ())) if self.page.picture is None else ()
        boxes = [
            inside(tuple(box), tuple(map(self._source.length, "YX")), "view") for box in self.sent["boxes"]
        ]
        if side:
            boxes = [part for box in boxes for part in pieces(box, side, -(-self.tuning.cores // len(boxes)))]
        return [Cut(at, box) for box in boxes]

    def _key(self, cut: Cut) -> Hashable:
        return self.tuning, self.choices.key, self.page, self.factor, cut

    def _picture(self, cut: Cut, values: Array, is_final: bool = True, **facts: Any) -> bytes:
        # It travels no further than this machine, so each form is the quickest that is good enough.
        form: dict[str, Any] = {"compress_level": 0} if is_final else {"kind": "jpeg", "quality": 92}
        profile = None if self.sent.get("stretch") else self.tuning.document.icc
        content = encode_image(self._stretch(values), icc_profile=profile, **form)
        return message(content, box=cut.box, isFinal=is_final, **facts)
