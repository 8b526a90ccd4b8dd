"""Reads a report as a person would: by section, row and cell."""

import re
from dataclasses import dataclass, field
from html.parser import HTMLParser

VOID = {"meta", "input"}


@dataclass
class Element:
    tag: str
    classes: list[str]
    children: list["Element | str"] = field(default_factory=list)

    @property
    def raw(self):
        return "".join(child if isinstance(child, str) else child.raw for child in self.children)

    @property
    def text(self):
        return " ".join(self.raw.split())

    def all(self, name):
        """The elements below this one with that tag or class."""
        found = []
        for child in self.children:
            if isinstance(child, Element):
                found += [child] * (name in (child.tag, *child.classes)) + child.all(name)
        return found


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.root = Element("", [])
        self._open = [self.root]
        self.feed(markup)
        assert self._open == [self.root]

    def handle_starttag(self, tag, attrs):
        element = Element(tag, (dict(attrs).get("class") or "").split())
        self._open[-1].children.append(element)
        if tag not in VOID:
            self._open.append(element)

    def handle_endtag(self, tag):
        assert self._open.pop().tag == tag

    def handle_data(self, data):
        self._open[-1].children.append(data)

    def items(self, title):
        """A section's rows or cards, by the id that each begins with."""
        [section] = [s for s in self.root.all("section") if s.all("h3")[0].text == title]
        return {item.all("b")[0].text: item for item in section.all("item")}

    def rows(self, title):
        return {name: [c.text for c in item.all("td")[1:]] for name, item in self.items(title).items()}

    def resources(self):
        return {
            f"{kind}:{name}": item
            for kind, title in [("collection", "Collections"), ("document", "Documents with own rules")]
            for name, item in self.items(title).items()
        }

    def readers(self, resource):
        """Each reader who is named, with the reason."""
        return {
            name.text: reason.all("small")[-1].text
            for reason in self.resources()[resource].all("reason")
            for name in reason.children[0].children
            if isinstance(name, Element) and name.tag == "bdi"
        }

    def count(self, resource):
        found = re.match(r"([\d,]+) reader|nobody", self.resources()[resource].all("td")[-1].text)
        return int((found[1] or "0").replace(",", ""))

    @property
    def tenants(self):
        return [name.text for heading in self.root.all("h2") for name in heading.all("bdi")]

    @property
    def notices(self):
        return " ".join(notice.text for notice in self.root.all("notice"))


def report(client, tenant=None):
    return Page(client.value("SELECT cc_report(%s)", tenant))
