"""Put the docstrings into the API reference when the site is built.

The page lists them in comments, which a repository's viewer does not show. `Name[a b]` is a class with only those
members.
"""

import re

LISTED = re.compile(r"<!-- docstrings: (.*?) -->")
ITEM = re.compile(r"(\w+)(?:\[(.*?)\])?")


def directive(item):
    name, members = item.groups()
    options = "" if members is None else f"\n    options: {{members: [{', '.join(members.split())}]}}"
    return f"::: jaxbsw.{name}{options}"


def on_page_markdown(markdown, **_):
    return LISTED.sub(lambda listed: "\n\n".join(map(directive, ITEM.finditer(listed[1]))), markdown)
