import json
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = str(Path(__file__).with_name("sharded.py"))


def run_together(*argument_lists):
    processes = [
        subprocess.Popen([sys.executable, SCRIPT, *map(str, arguments)], stdout=subprocess.PIPE)
        for arguments in argument_lists
    ]
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


@pytest.fixture(scope="module")
def alone():
    return runpy.run_path(SCRIPT)["results"]()["numbers"]


@pytest.mark.slow
def test_four_devices_give_the_results_of_one(alone):
    [found] = run_together([4])
    assert found["shards"] == 4
    assert found["numbers"] == pytest.approx(alone, rel=1e-6)
    assert found["estimates"] == pytest.approx(alone[:4], rel=1e-5)
    outside_loops, inside_loops = found["collectives"]
    assert outside_loops > 0 and inside_loops == 0


@pytest.mark.slow
def test_two_processes_each_get_the_results_of_one(alone):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    for found in run_together([1, port, 0], [1, port, 1]):
        assert found["shards"] == 2
        assert found["numbers"] == pytest.approx(alone, rel=1e-6)
