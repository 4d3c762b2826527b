"""Reading what commands write."""

import json
from html.parser import HTMLParser
from pathlib import Path


def lines(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def tags_and_texts(path):
    page, tags, texts = HTMLParser(), set(), []
    page.handle_starttag, page.handle_data = lambda tag, _: tags.add(tag), texts.append
    page.feed(path.read_text())
    return tags, texts
