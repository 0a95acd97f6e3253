"""What a report holds, read without a browser."""

import base64
import io
import json
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
from PIL import Image


class Page(HTMLParser):
    """The tags, links, texts, pictures' texts, maps and scripts' data of a page."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.texts, self.pictures = set(), [], [], []
        self.maps, self.data = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        if tag != "img":
            return
        content = base64.b64decode(self.links[-1].partition(",")[2])
        if self.links[-1].startswith("data:image/png"):
            self.maps.append(np.asarray(Image.open(io.BytesIO(content)).convert("RGBA")))
        else:
            texts = ElementTree.fromstring(content).iterfind(".//{*}text")
            self.pictures.append({(text.text or "").strip("\u200b") for text in texts})

    def handle_data(self, text):
        if self.cdata_elem != "script":
            self.texts += [text.strip()] if text.strip() else []
        elif "json" in self.get_starttag_text():
            self.data.append(json.loads(text))

    def after(self, text, count):
        return self.texts[self.texts.index(text) + 1 :][:count]
