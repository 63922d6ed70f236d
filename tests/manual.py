"""Run the examples of the manual. As a command, it writes their output and their pictures into the pages.

The Python blocks of a page share their variables. A `text` block right after one holds what it prints, and a picture
named example_*.png right after that is the figure that it draws.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import jax
import matplotlib.pyplot as plt

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<output>.*?)```\n)?"
    r"(?P<link>\n!\[[^]]*\]\(pictures/(?P<picture>example_\w+)\.png\)\n)?",
    re.DOTALL,
)
NUMBER = re.compile(r"(-?\d+(?:\.\d*)?(?:e[-+]\d+)?)")


def run(page):
    """Each example of the page, with what it prints and the figure that it draws, or None."""
    plt.switch_backend("agg")
    variables = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.ExitStack() as undo:
        undo.callback(jax.config.update, "jax_enable_x64", jax.config.jax_enable_x64)  # a page may change it
        for example in EXAMPLE.finditer(page.read_text()):
            with contextlib.redirect_stdout(io.StringIO()) as printed, jax.numpy_rank_promotion("allow"):
                exec(compile(example["code"], page.name, "exec"), variables)
            yield example, printed.getvalue(), plt.gcf() if plt.get_fignums() else None
            plt.close("all")


def agrees(shown, printed):
    """Words and integers must be equal, and decimals within 1 in the last place.

    A number with an exponent stands for rounding, which differs between machines. It may be up to ten times as large.
    """
    shown, printed = NUMBER.split(shown), NUMBER.split(printed)
    if ["".join(words.split()) for words in shown[::2]] != ["".join(words.split()) for words in printed[::2]]:
        return False
    return all(map(_same_number, shown[1::2], printed[1::2]))


def _same_number(shown, printed):
    if "e" in shown:
        return abs(float(printed)) <= 10 * abs(float(shown))
    places = max(len(number.partition(".")[2]) for number in (shown, printed))
    return abs(float(shown) - float(printed)) <= (1.01 * 10**-places if places else 0)


def refresh(page):
    from helpers.report import save

    text, parts, end = page.read_text(), [], 0
    for example, printed, figure in run(page):
        output = f"\n```text\n{printed}```\n" if printed else ""
        parts += [text[end : example.start()], f"```python\n{example['code']}```\n", output, example["link"] or ""]
        end = example.end()
        if example["picture"]:
            save(figure, page.parent / "pictures", example["picture"])
    page.write_text("".join(parts) + text[end:])


if __name__ == "__main__":
    sys.path.insert(0, str(ROOT / "experiments"))
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(page)
