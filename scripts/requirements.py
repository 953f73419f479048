"""Print requirements from ./pyproject.toml, for pip to install without fracdolfinx itself.

Each argument is the name of an extra, or `dependencies` for those that every run needs.
"""

import sys
import tomllib
from pathlib import Path

if __name__ == "__main__":
    with Path("pyproject.toml").open("rb") as file:
        project = tomllib.load(file)["project"]
    groups = {"dependencies": project["dependencies"], **project["optional-dependencies"]}
    for name in sys.argv[1:]:
        print(*groups[name], sep="\n")
