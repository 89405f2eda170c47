"""Runs each case of the GTest programs in this directory as a test of its own."""

from pathlib import Path

import pytest

from harness import BUILD, TOP, run


def cases():
    for source in sorted(Path(__file__).parent.glob("test_*.c")):
        program = BUILD / "tests" / "unit" / source.stem
        lines = run(program, "-l", cwd=TOP).stdout.decode().splitlines()
        paths = [line.removeprefix("# ") for line in lines if line.startswith(("/", "# /"))]
        assert paths, f"{program} has no test"
        for path in paths:
            marks = [pytest.mark.threads] if path.endswith("/threads") else []
            yield pytest.param(program, path, id=source.stem + path, marks=marks)


@pytest.mark.parametrize("program, path", cases())
def test_case(program, path, tmp_path):
    result = run(program, "--tap", "-p", path, cwd=TOP, env={"TMPDIR": str(tmp_path)}, status=None)
    report = (result.stdout + result.stderr).decode(errors="replace")
    verdicts = [line for line in report.splitlines() if line.startswith("ok ")]
    assert result.returncode == 0 and verdicts, report
    if all("# SKIP" in verdict for verdict in verdicts):
        pytest.skip(verdicts[0])
