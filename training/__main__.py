"""Train the networks, fit the smaller rules, and write them all into the package.

Run it again to resume.
"""

from __future__ import annotations

from pathlib import Path

import click
import torch

from training import critic, drafts, export, field_prior, judge, mapper, noise, polish, prior, weights
from training.scenes import Scenes


@click.command(help=__doc__)
@click.option(
    "--work", type=click.Path(path_type=Path), default="training/work", help="Data and checkpoints."
)
@click.option("--prior-steps", default=45000)
@click.option("--rounding-steps", default=3100, help="Steps that adapt the prior to 8-bit arithmetic.")
@click.option("--critic-steps", default=25000)
@click.option("--polish-steps", default=7000)
@click.option("--mapper-steps", default=6000)
@click.option("--field-steps", default=3500, help="Steps that adapt the prior to fields of blurs.")
@click.option("--drafts", "draft_count", default=2000, help="Pictures for the kernel polisher to learn from.")
@click.option(
    "--cases", default=330, help="Pictures for fitting the verdict. A third as many more assess it."
)
@click.option("--seed", default=0)
def main(
    work: Path,
    prior_steps: int,
    rounding_steps: int,
    critic_steps: int,
    polish_steps: int,
    mapper_steps: int,
    field_steps: int,
    draft_count: int,
    cases: int,
    seed: int,
) -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    work.mkdir(parents=True, exist_ok=True)
    scenes, held_back = Scenes(work), Scenes(work, held_back=True)
    noise.train(scenes, seed)
    weights.train(scenes, seed)
    export.export_critic(critic.train(scenes, held_back, work / "critic.pt", critic_steps, seed))
    # The estimator and the networks need each other, so drafts and records use those in the package.
    learned = drafts.collected(scenes, work / "drafts.pickle", range(draft_count))
    tested = drafts.collected(held_back, work / "held-back-drafts.pickle", range(draft_count // 10))
    export.export_polisher(polish.train(learned, tested, work / "polish.pt", polish_steps, seed))
    records = judge.records(held_back, work / "records.pickle", range(cases))
    judge.train(records)
    estimates = judge.estimates(records)
    exact = prior.train(scenes, held_back, estimates, work / "prior.pt", prior_steps, seed)
    export.export_prior(
        prior.in_eight_bits(exact, scenes, held_back, work / "rounded.pt", rounding_steps, seed)
    )
    export.export_mapper(mapper.train(scenes, held_back, work / "mapper.pt", mapper_steps, seed))
    adapted = field_prior.train(exact, scenes, held_back, work / "field.pt", field_steps, seed)
    export.export_prior(field_prior.in_eight_bits(adapted, scenes, seed), "field-")
    judge.assess(judge.records(held_back, work / "assessment.pickle", range(cases, cases * 4 // 3)))


main()
