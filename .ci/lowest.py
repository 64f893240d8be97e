"""Print pip constraints that pin each dependency to the lowest version that is declared."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirements in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in requirements:
        if ">=" in requirement:
            without_extras = re.sub(r"\[.*\]", "", requirement)  # pip refuses them in constraints
            print(without_extras.replace(">=", "=="))
