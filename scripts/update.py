"""mvdp-update, run from a checkout. See docs/configuration.md, or pass --help."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from mvdp_torch.cli.update import main

if __name__ == "__main__":
    sys.exit(main())
