"""The commands of docs/deploy.md.

`python -m tests.deploy_page FOLDER` runs the first block, which installs the package, with FOLDER
in place of /opt/ebse-can. The guest has no network, so it is given the result.
"""

import os
import subprocess
import sys
from pathlib import Path

from tests.pages import blocks
from tests.support import ROOT

PREFIX = "/opt/ebse-can"
BLOCKS = blocks("docs/deploy.md", "sh")


def shell(commands, **options):
    script = f'set -euo pipefail\nsudo() {{ "$@"; }}\n{commands}'
    # The system's own Python and tools, as a board would have them.
    environment = os.environ | {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin:/usr/local/bin"}
    return subprocess.run(["bash", "-c", script], cwd=ROOT, env=environment, text=True, **options)  # noqa: PLW1510


if __name__ == "__main__":
    shell(BLOCKS[0].replace(PREFIX, f"'{Path(sys.argv[1]).absolute()}'") + "\n", check=True)
