"""A program that follows a release's docs still runs. Those docs are read from git's history."""

import functools
import re
import subprocess
import tomllib
from pathlib import Path

import pytest
from matplotlib import pyplot

import eejax as ee

ROOT = Path(__file__).parents[1]
RELEASES = {"0.1.0": "b148693", "0.2.0": "ecaa1fa", "0.3.0": "2ef45a9"}


def git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True).stdout


def code_of(text):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL))


@functools.cache
def programs():
    """Each page's code, unless a later release or today's docs have the same."""
    today = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    seen, found = {"", *(code_of(page.read_text()) for page in today)}, {}
    for version, commit in reversed(RELEASES.items()):
        for path in git("ls-tree", "--name-only", commit, "README.md", "docs/").split():
            if (
                path.endswith(".md")
                and (code := code_of(git("show", f"{commit}:{path}"))) not in seen
            ):
                seen.add(code)
                found[f"{version}/{path}"] = code
    return found


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::eejax.EejaxWarning")
@pytest.mark.parametrize("page", programs())
def test_the_code_on_a_released_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Tests must not write to the user's cache.
    monkeypatch.setattr("eejax.enable_compilation_cache", lambda folder=None: tmp_path)
    exec(compile(programs()[page], page, "exec"), {"__name__": "__main__"})
    pyplot.close("all")


def test_the_package_and_its_metadata_give_one_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert project["version"] == ee.__version__
    assert f"\nversion: {ee.__version__}\n" in (ROOT / "CITATION.cff").read_text()
