"""Packages that add protocols, visible to this process and to the children that it starts."""

import os
import sys
from functools import cache

from sparsefed.config import protocol_names

# The halves of `prepared`, under whatever facts a test gives them.
DECLARATION = """
from sparsefed.protocols import Protocol
from sparsefed.protocols.prepared.protocol import PreparedRating, PreparedSocial
PROTOCOL = Protocol(PreparedRating, PreparedSocial, {facts})
"""


def add_to_path(monkeypatch, folder):
    """Make the packages in this folder installed, until ``monkeypatch`` is undone."""
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
    monkeypatch.setattr(protocol_names, "_scan", cache(protocol_names._scan.__wrapped__))


def add_plugin(monkeypatch, folder, name, source, package="other"):
    """Lay out a one-module package as pip would, with ``source`` as its protocol ``name``."""
    site = folder / package
    (metadata := site / f"{package}-1.0.dist-info").mkdir(parents=True)
    (metadata / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
    entry = f"{name} = {package}:PROTOCOL"
    (metadata / "entry_points.txt").write_text(f"[{protocol_names.GROUP}]\n{entry}\n")
    (site / f"{package}.py").write_text(source)
    monkeypatch.setitem(sys.modules, package, None)  # so that undoing forgets the module
    del sys.modules[package]
    add_to_path(monkeypatch, site)
