"""Saving a figure whose labels may be in any script."""

import warnings
from pathlib import Path
from typing import Any

from mvdp_torch.core.files import atomic_path
from mvdp_torch.errors import FitWarning

# Fonts with Chinese, Japanese and Korean letters, as Linux, macOS and Windows name them.
WIDE_FONTS = ("Noto Sans CJK", "WenQuanYi", "Hiragino Sans", "PingFang", "Arial Unicode", "Microsoft YaHei", "Malgun")


def save_figure(path: Path, figure: Any, dpi: int | None = None) -> None:
    """Letters that the default font lacks come from an installed one, or else get a warning."""
    from matplotlib.font_manager import get_font_names
    from matplotlib.text import Text

    spare = sorted(name for name in get_font_names() if name.startswith(WIDE_FONTS))
    for text in figure.findobj(Text) if spare else ():
        text.set_fontfamily([*text.get_fontfamily(), *spare])
    with atomic_path(path) as temporary, warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph .* missing")
        figure.savefig(temporary, dpi=dpi)
    for warning in caught:
        if "Glyph" not in str(warning.message):
            warnings.warn(warning.message, stacklevel=2)
    if any("Glyph" in str(warning.message) for warning in caught):
        advice = "install one that has them, such as Noto Sans CJK, and clear matplotlib's font cache"
        warnings.warn(
            f"Some labels draw as boxes, since no font has their letters; {advice}.", FitWarning, stacklevel=2
        )
