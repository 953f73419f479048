"""Describe a mesh: its size, tags and quality, and the rates that it allows.

FILE is a mesh file, or a case file whose mesh is meant.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from mpi4py import MPI

from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from fracdolfinx.case.reader import read_case
from fracdolfinx.cli.common import add_overrides, say
from fracdolfinx.mesh import cell_quality, is_almost_symmetric, is_parallelogram, is_symmetric, read
from fracdolfinx.mesh.geometry.cells import is_simplicial, show_bounds
from fracdolfinx.mesh.tags import KINDS, physical_groups
from fracdolfinx.support.display import Lines
from fracdolfinx.support.errors import InputError
from fracdolfinx.verification.lumping import quadrature_error_norm
from fracdolfinx.verification.positivity import obtuse_edges

# The symmetric families stay below this ‖Q_h‖/h², in every dimension.
_SMALL_RATIO = 0.25


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help="a mesh file, or a .toml file")
    parser.add_argument("--regions", metavar="NAME", help="the cell attribute with the regions")
    parser.add_argument(
        "--facets", metavar="FILE", action="append", default=[], help="a file of tagged facets"
    )
    add_overrides(parser)


def execute(comm: MPI.Comm, arguments: Namespace) -> None:
    if arguments.file.suffix.lower() == ".toml":
        if arguments.regions or arguments.facets:
            raise InputError("A case file takes regions and facets in [mesh]. Give them there.")
        domain = read_case(comm, arguments.file, arguments.overrides).problem.domain
    elif arguments.overrides:
        raise InputError("--set changes a case file, whose name ends in .toml. Leave it out.")
    else:
        domain = read(comm, arguments.file, regions=arguments.regions, facets=arguments.facets)
    mesh = getattr(domain, "mesh", domain)
    # Each line as it is ready, since the last ones take long on a large mesh.
    for lines in (_size(domain, mesh), _groups(domain, mesh), _shape(mesh)):
        for label, text in lines:
            say(comm, f"{label:<18}{text}")


def _size(domain: Mesh | MeshData, mesh: Mesh) -> Lines:
    topology, gdim, order = mesh.topology, mesh.geometry.dim, mesh.geometry.cmaps[0].degree
    around = f", in {gdim}D space" if gdim > topology.dim else ""
    dropped = list(zip("xyz", getattr(domain, "origin", (0, 0, 0)), strict=True))[gdim:]
    offsets = "".join(f", at {axis} = {value:.10g}" for axis, value in dropped if value)
    yield "dimension", f"{topology.dim}D{around}{offsets}"
    kind = topology.cell_name() + (f", order {order}" if order > 1 else "")
    yield "cells", f"{topology.index_map(topology.dim).size_global} ({kind})"
    yield "vertices", f"{topology.index_map(0).size_global}"
    yield "bounds", show_bounds(mesh)


def _groups(domain: Mesh | MeshData, mesh: Mesh) -> Lines:
    tdim, groups = mesh.topology.dim, physical_groups(domain)
    for group in groups:
        owned = group.entities < mesh.topology.index_map(group.dim).size_local
        unit = {tdim: "cells", tdim - 1: "facets"}.get(group.dim, KINDS[group.dim])
        name = f"{group.name!r} " if group.name else ""
        strays = f", and {group.strays} that are not part of the mesh" if group.strays else ""
        count = mesh.comm.allreduce(int(owned.sum()))
        label = "region" if group.dim == tdim else "boundary"
        yield label, f"{name}number {group.number}: {count} {unit}{strays}"
    if not groups:
        yield "tags", "none"


def _shape(mesh: Mesh) -> Lines:
    quality = cell_quality(mesh)
    yield "h", f"{quality.h_max:.4g} (smallest cell {quality.h_min:.4g})"
    yield "quasi-uniformity", f"{quality.quasi_uniformity:.3g} (h over the smallest cell width)"
    yield "aspect ratio", f"{quality.aspect_ratio:.3g} (worst cell)"
    symmetric, parallelogram = is_symmetric(mesh), is_parallelogram(mesh)
    almost = symmetric or (mesh.topology.dim == 1 and is_almost_symmetric(mesh))
    yield "symmetric", "yes" if symmetric else "no, but almost symmetric" if almost else "no"
    yield "parallelogram", "yes" if parallelogram else "no"
    if is_simplicial(mesh):
        yield from _lumping(mesh, quality.h_max, almost)
        yield from _positivity(mesh)
    else:
        yield "lumped mass", "not defined: it needs P1 simplices with straight sides"
    yield "Galerkin", "second order in L², if the domain is convex"
    recovery = "second order" if parallelogram else "second order not assured"
    yield "recovered grad.", recovery if is_simplicial(mesh) else "not defined"


def _positivity(mesh: Mesh) -> Lines:
    if count := obtuse_edges(mesh):
        yield "positivity", f"not assured, even with lumping: obtuse angles at {count} edges"
    else:
        yield "positivity", "kept with lumped mass, reaction and projection, for a constant k"


def _lumping(mesh: Mesh, h: float, symmetric: bool) -> Lines:
    """Symmetry proves ‖Q_h‖ ≤ Ch². Without it, one mesh's ‖Q_h‖/h² can only hint at the order."""
    ratio = None
    try:
        ratio = quadrature_error_norm(mesh) / h**2
        yield "‖Q_h‖/h²", f"{ratio:.3g} (‖Q_h‖ = {ratio * h**2:.3g})"
    except InputError as error:
        yield "‖Q_h‖/h²", f"not defined. {error}"
    if symmetric:
        yield "lumped mass", "keeps second order, for rough data too"
        return
    yield "lumped mass", "second order for smooth data; only first order is assured for rough data"
    if ratio is not None and ratio <= _SMALL_RATIO:
        yield "", "but ‖Q_h‖/h² is as small as on a symmetric mesh, so little is lost at this size"
    elif ratio is not None:
        yield (
            "",
            f"and ‖Q_h‖/h² is above a symmetric mesh's (under {_SMALL_RATIO}): prefer Galerkin",
        )
