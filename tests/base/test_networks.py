"""onnxruntime starts once, and leaves nothing behind. Each test needs a process that has not loaded it."""

import os
import subprocess
import sys

RESTORE = """
import numpy, deblur_cli
picture = numpy.random.default_rng(0).integers(90, 110, (24, 24), "uint8")
deblur_cli.restore(picture, blur="gaussian:sigma=1", method="learned")
"""
# Stops before the import if the switch is not set, so that a failure starts no uploader either.
GUARD = """
import os, sys
def check(event, arguments):
    if event == "import" and arguments[0] == "onnxruntime":
        assert os.environ.get("ORT_DISABLE_TELEMETRY") == "1"
        print("guarded")
sys.addaudithook(check)
"""
RACE = """
import threading
from concurrent.futures import ThreadPoolExecutor
from deblur_cli.base import networks

start, second, made = threading.Barrier(4), threading.Event(), []

class Session:
    def __init__(self, *arguments, **options):
        made.append(self)
        second.set() if len(made) > 1 else second.wait(0.2)
    def run(self, *arguments):
        return []

networks._runtime().InferenceSession = Session
with ThreadPoolExecutor(4) as pool:
    list(pool.map(lambda _: (start.wait(), networks.run_network("schedule")), range(4)))
print(len(made))
"""
# The caller's own onnxruntime is a stand-in, so that no uploader starts.
LOADED_FIRST = """
import sys
from unittest.mock import MagicMock
runtime = sys.modules["onnxruntime"] = MagicMock()
from deblur_cli.base.networks import run_network
run_network("schedule")
print(runtime.method_calls[0][0])
"""


def printed(code, home):
    kept = {key: value for key, value in os.environ.items() if not key.startswith(("ORT_", "XDG_"))}
    done = subprocess.run(
        [sys.executable, "-c", GUARD + code], env=kept | {"HOME": str(home)}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_a_network_leaves_nothing_under_the_home_folder(tmp_path):
    assert printed(RESTORE, tmp_path) == ["guarded"]
    assert not list(tmp_path.iterdir())


def test_threads_that_start_together_share_one_session(tmp_path):
    assert printed(RACE, tmp_path) == ["guarded", "1"]


def test_a_plug_in_or_a_caller_that_imports_onnxruntime_starts_no_telemetry(tmp_path):
    assert printed("import deblur_cli, onnxruntime", tmp_path) == ["guarded"]
    assert not list(tmp_path.iterdir())


def test_events_are_switched_off_first_in_a_runtime_that_the_caller_loaded(tmp_path):
    assert printed(LOADED_FIRST, tmp_path) == ["disable_telemetry_events"]
