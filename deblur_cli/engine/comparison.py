"""Run several methods on one analysis, on equal terms."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from deblur_cli.base.errors import DeblurError
from deblur_cli.engine.analyse import analyse
from deblur_cli.engine.analysis import Analysis, Inputs
from deblur_cli.engine.frames import Merged, merge_frames
from deblur_cli.engine.pipeline import Restored
from deblur_cli.engine.render import Context
from deblur_cli.engine.report import Failure, mean_figures
from deblur_cli.engine.trace import restore_with_history
from deblur_cli.psf.spec import BlurSpec
from deblur_cli.settings.options import METHOD_FIELDS, Settings

_SHARP = "no blur was found in the picture, so the default blur was simulated on it"


@dataclass(frozen=True)
class Comparison:
    """One input, analysed once for each draw of noise, on which any method can be run."""

    draws: tuple[Analysis, ...]
    """Further draws of noise are averaged into the figures; the pictures are the first draw's."""
    settings: Settings
    notes: tuple[str, ...]
    merged: Merged

    @classmethod
    def of(cls, inputs: Inputs, settings: Settings) -> Comparison:
        """Analyse the input. A sharp one with no blur given is blurred first, or nothing would differ."""
        merged = merge_frames(inputs, settings, Context())
        inputs, settings = merged.inputs, merged.settings
        first = analyse(inputs, settings)
        notes = (_SHARP,) if first.has_no_blur else ()
        if notes:
            settings = replace(settings, simulate=True, blur=BlurSpec("auto"))
            first = analyse(inputs, settings)
        seeds = range(settings.seed + 1, settings.seed + settings.draws) if settings.simulate else ()
        others = (analyse(inputs, replace(settings, seed=seed)) for seed in seeds)
        return cls((first, *others), settings, notes, merged)

    def rows(self, choices: Sequence[tuple[str, Settings]], whole: Context) -> Iterator[Restored | Failure]:
        """Yield the result or the failure of each labelled choice of method."""
        for number, (label, choice) in enumerate(choices):
            context = whole.part(number, len(choices))
            try:
                row: Restored | Failure = self._row(label, choice, context)
            except DeblurError as error:
                row = Failure(label=label, method=choice.method, error=str(error))
            context.progress(1)
            yield row

    def _row(self, label: str, choice: Settings, context: Context) -> Restored:
        own = {name: getattr(choice, name) for name in METHOD_FIELDS}
        settings = replace(self.settings, **own)
        first = restore_with_history(self.draws[0], settings, context)
        reports = [
            first.report,
            *(restore_with_history(other, settings, context).report for other in self.draws[1:]),
        ]
        warnings = dict.fromkeys([*self.notes, *(text for report in reports for text in report.warnings)])
        report = replace(
            first.report,
            **mean_figures([vars(report) for report in reports]),
            label=label,
            draws=len(reports),
            history=first.history,
            warnings=tuple(warnings),
        )
        asked = replace(self.merged.asked, **own)
        return replace(first, report=replace(self.merged, asked=asked).describe(report))
