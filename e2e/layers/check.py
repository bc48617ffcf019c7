"""Fails on an import or a Cargo dependency against layers.toml, and on a circle of imports.

A circle counts if it runs between top-level modules of a crate, or through two sub-folders of one folder. The files of
one folder may use each other, and any module may use what the modules above it define themselves.

Usage: check.py WORKSPACE
"""

import sys
import tomllib
from collections.abc import Collection, Iterator
from itertools import combinations, product
from pathlib import Path
from typing import Any

from rust import Module, read_crate

# Who uses whom, and the first place where it does.
Edges = dict[tuple[str, str], str]


def faults(workspace: Path) -> Iterator[str]:
    layers = read_toml(workspace / "layers.toml")
    members = read_toml(workspace / "Cargo.toml")["workspace"]["members"]
    crates = [member for member in members if Path(member).parts[0] != "e2e"]
    yield from against_layers("crates", layers["crates"], crates, dependencies(workspace, crates))

    unmet = dict(layers["modules"])
    roots = [workspace / crate / "src" / name for crate, name in product(crates, ("lib.rs", "main.rs"))]
    for root in [read_crate(root) for root in roots if root.exists()]:
        for module, edges in imports(root, workspace).items():
            folder = str(root.file.parent.relative_to(workspace).joinpath(*(it.name for it in module.lineage()[1:])))
            if folder in unmet:
                yield from against_layers(folder, unmet.pop(folder), module.children, edges)
            counted = {name for name, child in module.children.items() if module is root or child.is_folder()}
            yield from circles(folder, edges, counted)
    yield from (f"layers.toml: there is no folder {folder}" for folder in unmet)


def read_toml(path: Path) -> dict[str, Any]:
    return tomllib.loads(path.read_text())


def dependencies(workspace: Path, crates: list[str]) -> Edges:
    manifests = {crate: read_toml(workspace / crate / "Cargo.toml") for crate in crates}
    by_package = {manifest["package"]["name"]: crate for crate, manifest in manifests.items()}
    edges: Edges = {}
    for crate, manifest in manifests.items():
        tables = [manifest, *manifest.get("target", {}).values()]
        for table, kind in product(tables, ("dependencies", "build-dependencies")):
            for name, details in table.get(kind, {}).items():
                package = details.get("package", name) if isinstance(details, dict) else name
                if package in by_package:
                    edges[crate, by_package[package]] = f"{crate}/Cargo.toml"
    return edges


def imports(root: Module, workspace: Path) -> dict[Module, Edges]:
    """For each module, the imports between its children, with all that lies below them."""
    edges: dict[Module, Edges] = {module: {} for module in root.tree()}
    for user in root.tree():
        for used, line in user.uses():
            parting = [(a, b) for a, b in zip(user.lineage(), used.lineage(), strict=False) if a is not b]
            if parting and (parent := parting[0][0].parent):
                place = f"{user.file.relative_to(workspace)}:{line}"
                edges[parent].setdefault((parting[0][0].name, parting[0][1].name), place)
    return edges


def against_layers(subject: str, chains: list[str], names: Collection[str], edges: Edges) -> Iterator[str]:
    stacks = [[layer.split() for layer in chain.split("<")] for chain in chains]
    declared = {name for stack in stacks for layer in stack for name in layer}
    allowed = {pair for stack in stacks for lower, upper in combinations(stack, 2) for pair in product(upper, lower)}
    yield from (f"layers.toml: {subject} lacks {name}; give it a layer" for name in names if name not in declared)
    yield from (f"layers.toml: {subject} names {name}, which is not there" for name in sorted(declared - set(names)))
    for (user, used), place in edges.items():
        if (user, used) not in allowed and {user, used} <= declared:
            yield f"{place}: {user} uses {used}, which layers.toml does not put below it"


def circles(folder: str, edges: Edges, counted: set[str]) -> Iterator[str]:
    """The shortest one from each knot of modules that all reach each other."""
    routes = {name: routes_from(name, edges) for name in counted}
    pairs = [(a, b) for a, b in combinations(sorted(counted), 2) if b in routes[a] and a in routes[b]]
    reported: set[str] = set()
    for a, b in sorted(pairs, key=lambda pair: len(routes[pair[0]][pair[1]] + routes[pair[1]][pair[0]])):
        if a not in reported:
            knot = sorted(name for name in counted if name in routes[a] and a in routes[name])
            reported.update(knot)
            steps = "".join(f"\n  {edges[step]}: {step[0]} uses {step[1]}" for step in routes[a][b] + routes[b][a])
            yield f"{folder}: a circle among {', '.join(knot)}, such as:{steps}"


def routes_from(start: str, edges: Edges) -> dict[str, list[tuple[str, str]]]:
    """The shortest way to each module that `start` reaches."""
    routes: dict[str, list[tuple[str, str]]] = {start: []}
    queue = [start]
    for name in queue:
        for user, used in edges:
            if user == name and used not in routes:
                routes[used] = [*routes[name], (user, used)]
                queue.append(used)
    return routes


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(sys.argv[1]))) or None)
