"""The mesh that a tolerance has led to, among the results and in a checkpoint."""

import dataclasses
import io
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.io import XDMFFile
from dolfinx.mesh import Mesh

from fracdolfinx.accuracy.adaptation import Adaptation
from fracdolfinx.accuracy.pairs import ErrorEstimates
from fracdolfinx.mesh.geometry.cells import owned_cells
from fracdolfinx.mesh.geometry.location import input_order
from fracdolfinx.mesh.refinement.refined import Refinement
from fracdolfinx.mesh.refinement.simplices import Simplices
from fracdolfinx.methods.interface import TimeMethod
from fracdolfinx.methods.stepping.adaptive.method import Adaptive
from fracdolfinx.problem.problem import Problem
from fracdolfinx.space.schemes import Galerkin, Scheme
from fracdolfinx.support.errors import InputError, SolveError, on_root
from fracdolfinx.support.files import replace_files

_FORMAT = 1


def mesh_files(mesh: Mesh, path: Path) -> dict[str, bytes]:
    """On rank 0, the contents of the XDMF file `path` and of its HDF5 file. Collective."""
    if mesh.geometry.cmaps[0].degree > 2:  # XDMF has no such cells
        variant = basix.LagrangeVariant.equispaced
        shown = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 2, variant)
        mesh = fem.interpolate_geometry(mesh, fem.coordinate_element(shown))
    try:
        with XDMFFile(mesh.comm, path, "w") as file:
            file.write_mesh(mesh)
    except RuntimeError as error:
        raise SolveError(f"Cannot write {path}: {error} Make room, or change --out.") from None
    mesh.comm.Barrier()
    paths = [path, path.with_suffix(".h5")] if mesh.comm.rank == 0 else []
    return {each.name: each.read_bytes() for each in paths}


def adaptation_name(fingerprint: str) -> str:
    """Each case has its own file, so an old checkpoint stays whole until a new one replaces it."""
    return f"mesh-{fingerprint[:16]}.npz"


def save_adaptation(folder: Path, fingerprint: str, adaptation: Adaptation) -> None:
    """Put the simplices, the settings and the errors into a checkpoint's folder. Collective."""
    simplices = adaptation.refinement.simplices
    own = simplices.arrays | {"cells": input_order(simplices.mesh)[simplices.cells]}
    parts = simplices.mesh.comm.gather(own) or []

    def write() -> None:
        arrays: dict[str, Any] = {name: np.concatenate([p[name] for p in parts]) for name in own}
        arrays |= vars(adaptation.errors)
        arrays |= {key: getattr(adaptation, key) for key in ("tolerance", "passes", "shortfall")}
        rtol, stream = getattr(adaptation.method, "rtol", 0), io.BytesIO()
        np.savez_compressed(
            stream, format=_FORMAT, degree=adaptation.space.degree, rtol=rtol, **arrays
        )
        replace_files(folder, {adaptation_name(fingerprint): stream.getvalue()})

    on_root(simplices.mesh.comm, write)


def load_adaptation(
    folder: Path, fingerprint: str, problem: Problem, space: Scheme, method: TimeMethod | None
) -> Adaptation | None:
    """What was saved for the case with this problem and these settings, if anything. Collective."""
    mesh, path = problem.mesh, folder / adaptation_name(fingerprint)
    if (saved := on_root(mesh.comm, lambda: _read(path))) is None:
        return None
    numbers = input_order(mesh)[: owned_cells(mesh)]
    is_own, order = np.isin(saved["cells"], numbers), np.argsort(numbers)
    arrays = {field.name: saved[field.name][is_own] for field in dataclasses.fields(Simplices)[1:]}
    arrays["cells"] = order[np.searchsorted(numbers[order], arrays["cells"])]
    simplices = Simplices(mesh, **arrays)
    if isinstance(space, Galerkin):
        space = dataclasses.replace(space, degree=int(saved["degree"]))
    if isinstance(method := method or Adaptive(), Adaptive):
        method = dataclasses.replace(method, rtol=float(saved["rtol"]))
    errors = ErrorEstimates(*(saved[field.name] for field in dataclasses.fields(ErrorEstimates)))
    tolerance, passes, shortfall = (
        saved[key].item() for key in ("tolerance", "passes", "shortfall")
    )
    if shortfall:
        warnings.warn(shortfall, stacklevel=2)
    refinement = Refinement(problem.domain, simplices)
    return Adaptation(simplices, refinement, space, method, errors, tolerance, passes, shortfall)


def _read(path: Path) -> dict[str, Any] | None:
    try:
        with path.open("rb") as file:
            saved = dict(np.load(file))
        version = saved["format"]
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path} is damaged. Leave out --resume to start again.") from None
    if version != _FORMAT:
        raise InputError(
            f"{path} has format {version}, and this version reads format {_FORMAT}. Resume with "
            "the version that wrote it."
        )
    return saved
