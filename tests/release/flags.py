"""The flags of each command. Run with a release, it prints them."""

import contextlib
import io
import json
import re

from fracdolfinx.cli.main import main


def flags(commands=("run", "check", "plot", "fit", "converge", "mesh", "example")):
    found = {}
    for command in commands:
        with contextlib.redirect_stdout(io.StringIO()) as text:
            main([command, "--help"])
        found[command] = sorted(set(re.findall(r"^ +(--[\w-]+)", text.getvalue(), re.MULTILINE)))
    return found


if __name__ == "__main__":
    print(json.dumps(flags()))
