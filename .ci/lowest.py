"""Print each dependency of pyproject.toml at the lowest version that it declares, as a requirements file."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in project["dependencies"]:
    if ">=" not in requirement:
        raise SystemExit(f"{requirement} declares no lowest version")
    print(requirement.replace(">=", "=="))
