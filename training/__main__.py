"""Train the two networks, fit the noise and λ rules, and write them into the package.

Run it again to resume.
"""

from __future__ import annotations

from pathlib import Path

import click
import torch

from training import critic, export, noise, prior, weights
from training.scenes import SHARES_WITH_ALBUMS, Scenes


@click.command(help=__doc__)
@click.option(
    "--work", type=click.Path(path_type=Path), default="training/work", help="Data and checkpoints."
)
@click.option("--prior-steps", default=36000)
@click.option("--chroma-steps", default=4000)
@click.option("--critic-steps", default=14000)
@click.option("--seed", default=0)
def main(work: Path, prior_steps: int, chroma_steps: int, critic_steps: int, seed: int) -> None:
    torch.set_num_threads(1)
    work.mkdir(parents=True, exist_ok=True)
    scenes = Scenes(work)
    network = prior.train(scenes, work / "prior.pt", prior_steps, seed)
    colour_scenes = Scenes(work, SHARES_WITH_ALBUMS)
    export.export_prior(prior.add_chroma(network, colour_scenes, work / "chroma.pt", chroma_steps, seed))
    export.export_critic(critic.train(scenes, work / "critic.pt", critic_steps, seed))
    noise.train(scenes, seed)
    weights.train(scenes, seed)


main()
