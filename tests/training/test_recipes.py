"""Every model trains for two steps from an empty folder, and the package can use what comes out."""

import hashlib
import subprocess
import sys
from pathlib import Path

import pytest

from deblur_cli.base.networks import WEIGHTS

pytest.importorskip("torch")
ROOT = Path(__file__).parents[2]
WRITES = {
    "noise": "noise.npz",
    "lambda": "lambda.json",
    "prior": "stage3.onnx",
    "refiner": "refiner.onnx",
    "restorer": "restorer.onnx",
    "scorer": "scorer.onnx",
    "intent": "intent.onnx",
    "verdict": "verdict.onnx",
}


def digests(folder):
    return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in folder.iterdir()}


@pytest.mark.parametrize("model", WRITES)
def test_two_steps_write_a_model_that_runs(model, tmp_path, monkeypatch):
    shipped, out = digests(WEIGHTS), tmp_path / "out"
    command = [sys.executable, "-m", "training", model, "--data", tmp_path, "--out", out, "--steps", "2"]
    subprocess.run(command, cwd=ROOT, check=True)
    assert digests(WEIGHTS) == shipped
    assert digests(out / "weights")[WRITES[model]] != shipped[WRITES[model]]
    monkeypatch.setenv("DEBLUR_WEIGHTS", str(out / "weights"))
    flags = {"lambda": ["--method", "tv"], "restorer": ["--vary", "yes"]}.get(model, [])
    flags += ["--blur", "defocus:radius=2"] * (model in ("noise", "lambda", "prior"))
    flags += ["--blur", "shake"] * (model in ("refiner", "scorer", "intent", "verdict"))
    picture = ROOT / "sample_images" / "coffee_blurred.png"
    command = [sys.executable, "-m", "deblur_cli", "restore", picture, "--only", "0,0,128,128", *flags]
    subprocess.run([*command, "-o", tmp_path / "result.png"], check=True)
