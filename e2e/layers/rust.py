"""Reads a Rust crate's modules, and what each of them uses of the others. Code that only tests compile is left out."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

TOKEN = re.compile(
    r"""(?P<skip>\s+ | //[^\n]* | /\*.*?\*/
      | [bc]?r(?P<hashes>\#*)".*?"(?P=hashes) | [bc]?"(?:[^"\\]|\\.)*" | b?'(?:[^'\\]|\\.[^']*)' | '\w+)
      | :: | (?:r\#)?\w+ | .""",
    re.VERBOSE | re.DOTALL,
)
CLOSERS = {"(": ")", "[": "]", "{": "}"}
DEFINERS = {"const", "enum", "fn", "static", "struct", "trait", "type", "union"}
ITEM_WORDS = DEFINERS | {"impl", "let", "mod", "use"}

Names = tuple[str, ...]


@dataclass
class Token:
    """A word, a sign, or an opening bracket with all that lies within it."""

    text: str
    line: int
    within: list["Token"] = field(default_factory=list)


@dataclass(eq=False)
class Module:
    name: str
    file: Path
    parent: "Module | None"
    children: dict[str, "Module"] = field(default_factory=dict)
    defined: set[str] = field(default_factory=set)
    imports: dict[str, Names] = field(default_factory=dict)
    globs: list[Names] = field(default_factory=list)
    # Every path in it, with its line.
    paths: list[tuple[Names, int]] = field(default_factory=list)

    def lineage(self) -> list["Module"]:
        """From the crate's root down to this module."""
        return [*self.parent.lineage(), self] if self.parent else [self]

    def tree(self) -> Iterator["Module"]:
        yield self
        for child in self.children.values():
            yield from child.tree()

    def is_folder(self) -> bool:
        return any(module.file != self.file for module in self.tree())

    def uses(self) -> Iterator[tuple["Module", int]]:
        """Each module that it takes something from, with the line. A re-export counts for its origin too."""
        for names, line in self.paths:
            for module in self.follow(names, frozenset()):
                yield module, line

    def follow(self, names: Names, seen: frozenset[tuple["Module", str]]) -> list["Module"]:
        """The modules that `names` leads through from here, the last being where it ends. None for another crate's."""
        if not names:
            return [self]
        first, rest = names[0], names[1:]
        fixed = {"crate": self.lineage()[0], "self": self, "super": self.parent}
        if target := fixed.get(first) or self.children.get(first):
            return target.follow(rest, seen) or [target]
        if first in self.defined and first not in self.imports:
            return [self]
        if (self, first) in seen:
            return []
        seen |= {(self, first)}
        if first in self.imports:
            return [self, *self.follow(self.imports[first] + rest, seen)]
        for glob in self.globs:
            origin = self.follow(glob, seen)[-1:]
            if origin and (found := origin[0].follow(names, seen)):
                return [self, *found]
        return []


def read_crate(root: Path) -> Module:
    """`root` is its lib.rs or main.rs."""
    module = Module("crate", root, None)
    scan(module, root.parent, tokenize(root.read_text()))
    return module


def tokenize(source: str) -> list[Token]:
    stack, line = [Token("", 0)], 1
    for match in TOKEN.finditer(source):
        token = Token(match[0], line)
        line += token.text.count("\n")
        if token.text == CLOSERS.get(stack[-1].text):
            stack.pop()
        elif not match["skip"]:
            stack[-1].within.append(token)
            if token.text in CLOSERS:
                stack.append(token)
    return stack[0].within


def scan(module: Module, folder: Path, tokens: list[Token]) -> None:
    """Notes in `module` what `tokens` hold. `folder` has the files of its children."""
    texts, at = [token.text for token in tokens] + ["", ""], 0
    while at < len(tokens):
        text, following, end = texts[at], texts[at + 1], at + 1
        if texts[at : at + 3] == ["#", "!", "["] and is_for_tests(tokens[at + 2]):
            return
        if (text, following) == ("#", "[") and is_for_tests(tokens[at + 1]):
            end = end_of_item(texts, at + 2)
        elif text == "mod" and texts[at + 2] in (";", "{"):
            add_child(module, folder, following, tokens[at + 2])
            end = at + 3
        elif text == "use" and following != "<":
            end = texts.index(";", at)
            add_use(module, (), tokens[at + 1 : end])
        elif text in DEFINERS:
            module.defined.add(following)
        elif text.isidentifier() and texts[at - 1] not in (".", "::"):
            while texts[end] == "::" and texts[end + 1].isidentifier():
                end += 2
            # A lone word in lower case is a variable, unless it is called.
            if end > at + 1 or text[0].isupper() or following == "(":
                module.paths.append((tuple(texts[at:end:2]), tokens[at].line))
        else:
            scan(module, folder, tokens[at].within)
        at = end


def add_child(module: Module, folder: Path, name: str, body: Token) -> None:
    file, tokens = module.file, body.within
    if body.text == ";":
        beside = folder / f"{name}.rs"
        file = beside if beside.exists() else folder / name / "mod.rs"
        tokens = tokenize(file.read_text())
    module.children[name] = Module(name, file, module)
    scan(module.children[name], folder / name, tokens)


def add_use(module: Module, prefix: Names, tokens: list[Token]) -> None:
    """Takes one `use` tree, or several with commas between."""
    tree: list[Token] = []
    for token in [*tokens, Token(",", 0)]:
        if token.text != ",":
            tree.append(token)
        elif tree:
            *names, last = (*prefix, *(part.text for part in tree if part.text != "::"))
            if last == "{":
                add_use(module, tuple(names), tree[-1].within)
            else:
                add_import(module, names, last, tree[-1].line)
            tree = []


def add_import(module: Module, names: list[str], last: str, line: int) -> None:
    path = tuple(names[:-1] if names[-1:] == ["as"] else names if last == "*" else [*names, last])
    path = path[:-1] if path[-1] == "self" and len(path) > 1 else path
    if last == "*":
        module.globs.append(path)
    else:
        module.imports[path[-1] if last == "self" else last] = path
    module.paths.append((path, line))


def is_for_tests(attribute: Token) -> bool:
    """As are `#[test]`, `#[tokio::test]`, and a `#[cfg]` that names `test` and negates nothing."""
    texts = [token.text for token in attribute.within]
    words = set(flatten(attribute))
    return "test" in texts or (texts[:1] == ["cfg"] and "test" in words and "not" not in words)


def flatten(token: Token) -> Iterator[str]:
    yield token.text
    for inner in token.within:
        yield from flatten(inner)


def end_of_item(texts: list[str], start: int) -> int:
    """Just past the item, statement or field at `start`."""
    is_item = False
    for at in range(start, len(texts)):
        is_item |= texts[at] in ITEM_WORDS
        if texts[at] in (";", "{") or (texts[at] == "," and not is_item):
            return at + 1
    return len(texts)
