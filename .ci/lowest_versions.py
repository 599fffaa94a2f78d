"""Print pip constraints that pin each requirement in pyproject.toml to its lower bound."""

import re
import tomllib
from pathlib import Path

LOWER_BOUND = re.compile(r"(?P<name>[\w.-]+)(\[.*\])?>=(?P<version>[\d.]+)")

pyproject = Path(__file__).parents[1] / "pyproject.toml"
project = tomllib.loads(pyproject.read_text(encoding="utf-8"))["project"]

for requirement in project["dependencies"]:
    if not LOWER_BOUND.match(requirement):
        raise SystemExit(f"{requirement} in pyproject.toml needs a lower bound, as in name>=1.2")

for group in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in group:
        if bound := LOWER_BOUND.match(requirement):
            print(f"{bound['name']}=={bound['version']}")
