"""Typeset the manual's formulas as MathML when the site is built, so that it needs no script from elsewhere.

The pages write them as a repository's viewer reads them: between dollar signs, or in a `math` block.
"""

import html
import re

from latex2mathml.converter import convert

BLOCK = re.compile(r"```math\n(.*?)```", re.DOTALL)
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_markdown(markdown, **_):
    return BLOCK.sub(r"$$\n\1$$", markdown)


def on_page_content(content, **_):
    def typeset(found):
        tag, display = found[1], "block" if found[1] == "div" else "inline"
        mathml = convert(html.unescape(found[2]), display=display)
        mathml = mathml.replace("<mi>&#x0007E;</mi>", "<mo>&#x0223C;</mo>")  # it takes \sim for a letter
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(typeset, content)
