"""The README, the docs and the examples run as they are printed, and so does an installed copy."""

import os
import re
import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
STRICT = """
import warnings
import tncorr
warnings.simplefilter("error", tncorr.ConvergenceWarning)
"""
WITHOUT_EXTRAS = """
assert "site-packages" in tncorr.__file__ and K.converged
K.save("K.nc")
assert tncorr.sweep(lambda n: 2 * n, {"n": [21]})["values"].item() == 42
"""


def code_of(page):
    """Blocks fenced as `python` run in order; those fenced as `py` are only shown."""
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))


def run(folder, *command):
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"} | {"MPLBACKEND": "Agg"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if code_of(page)]


@pytest.mark.manual
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks(page, tmp_path):
    (tmp_path / "page.py").write_text(STRICT + code_of(page), "utf-8")
    run(tmp_path, sys.executable, "page.py")


@pytest.mark.manual
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(script, tmp_path):
    done = run(tmp_path, sys.executable, script, "--quick", "--output", "pictures")
    assert "ConvergenceWarning" not in done.stderr
    assert done.stdout
    assert list(tmp_path.glob("pictures/*.png"))


@pytest.mark.install
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_clean_install_runs_the_readme(source, tmp_path):
    venv.create(tmp_path / "clean", with_pip=True)
    python = tmp_path / "clean" / "bin" / "python"
    if source == "wheel":
        run(tmp_path, python, "-m", "pip", "wheel", "--no-deps", ROOT)
        wanted = [f"{next(tmp_path.glob('tncorr-*.whl'))}[plot]"]
    else:
        wanted = [f"git+{ROOT.as_uri()}", "matplotlib"]
    run(tmp_path, python, "-m", "pip", "install", "--no-compile", *wanted)
    run(tmp_path, python, "-c", STRICT + code_of(ROOT / "README.md") + WITHOUT_EXTRAS)
    assert list(tmp_path.glob("clean/lib/*/site-packages/tncorr/py.typed"))
