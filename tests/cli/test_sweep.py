import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

PRODUCT = """
    def run(*, a: float = 1.0, b: float = 1.0, label="x"):
        with open("calls.txt", "a") as file:
            file.write("x")
        return {"product": a * b, "inverse": 1 / a, "$^$": label}
"""


def test_a_sweep_writes_its_table_and_front_and_is_not_run_twice(cli, script):
    command = [
        "sweep",
        script(PRODUCT),
        "--vary",
        "a=0:2:3",
        "--vary",
        "b=3,5",
        "--set",
        "label==1+1",
        "--jobs",
        "1",
    ]
    result = cli(*command, "--minimize", "product", "--minimize", "inverse")
    assert result.exit_code == 3 and "2 of 6 cases failed" in result.stderr
    folder = Path("output/study-sweep")
    table = pd.read_csv(folder / "cases.csv")
    assert table["product"].tolist()[2:] == [3, 5, 6, 10] and table["$^$"][2] == "'=1+1"
    assert "ZeroDivisionError" in table["message"][0] and "study.py, line 4" in table["message"][0]
    assert pd.read_csv(folder / "front.csv")[["a", "b"]].to_numpy().tolist() == [[1, 3], [2, 3]]
    assert json.loads((folder / "summary.json").read_text())["results"] == {"cases": 6, "failed": 2}

    assert "4 of 6 cases were already" in cli(*command).stdout
    assert len(Path("calls.txt").read_text()) == 6 + 2  # only the failed cases ran again
    assert not (folder / "front.csv").exists()
    script(PRODUCT.replace("a * b", "a + b"))
    refusal = cli(*command)
    assert refusal.exit_code == 2 and "different study" in refusal.stderr and "--restart" in refusal.stderr


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ([], "nothing to vary"),
        (["--vary", "aa=1"], "Did you mean 'a'"),
        (["--vary", "a=1,,2"], "finite number"),
        (["--vary", "a=1", "--set", "a=2"], "both varied and set"),
        (["--vary", "a=0:1"], "number of samples"),
        (["--vary", "a=1:0", "--samples", "2"], "must be positive"),
        (["--vary", "a=norml(0,1)", "--samples", "2"], "Did you mean 'normal'"),
        (["--vary", "a=1,2", "--samples", "2"], "all be alike"),
        (["--vary", "a=0:1:1000", "--vary", "b=0:1:1000"], "size limit"),
        (["--vary", "a=1", "--jobs", "0"], "jobs must be"),
        (["--vary", "a=1", "--minimize", "product"], "two results"),
    ],
)
def test_a_bad_sweep_is_refused_before_it_starts(cli, script, options, words):
    result = cli("sweep", script(PRODUCT), *options)
    assert result.exit_code == 2 and words in result.stderr
    assert not Path("output").exists()


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_a_killed_sweep_resumes_and_leaves_no_worker(cli, script):
    source = """
        import os, pathlib, time
        def run(*, n=0):
            with open("calls.txt", "a") as file:
                file.write(str(n))
            if n == 3 and "KILL_THE_SWEEP" in os.environ:
                while len(list(pathlib.Path("out/cases").glob("*.json"))) < 2:
                    time.sleep(0.01)
                os.kill(os.getppid(), 9)
                time.sleep(600)
            return {"square": n * n}
    """
    command = ["sweep", script(source), "--vary", "n=1,2,3,4", "--jobs", "1", "--out", "out"]
    # The worker shares the pipe, so this returns only once the worker has gone too.
    killed = subprocess.run(
        [sys.executable, "-m", "controlsim", *command],
        env=os.environ | {"KILL_THE_SWEEP": "1"},
        capture_output=True,
        timeout=120,
    )
    assert killed.returncode == -9
    assert cli(*command).exit_code == 0
    assert pd.read_csv("out/cases.csv")["square"].tolist() == [1, 4, 9, 16]
    assert Path("calls.txt").read_text() == "12334"
