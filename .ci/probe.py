"""Questions that .ci/with-environment asks an interpreter, which may be any Python 3.

Usage: python probe.py QUESTION. A "no" is exit status 1, with the reason on standard error.
"""

import os
import platform
import shlex
import shutil
import site
import subprocess
import sys
import sysconfig
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

OLDEST_PYTHON = (3, 12)
OLDEST_GLIBC = (2, 34)


def release(version):
    return tuple(int(part) for part in version.split(".")[:2])


def require(condition, reason):
    if not condition:
        sys.exit(reason)


def require_recent_python():
    require(sys.version_info >= OLDEST_PYTHON, f"Python {platform.python_version()} is too old")


def dolfinx():
    """Is there a DOLFINx that will do? If so, print a line that tells it from any other."""
    require(find_spec("dolfinx"), "it has no DOLFINx")
    require_recent_python()
    try:
        _, petsc, _, fenicsx, _, numpy = map(
            import_module,
            [
                "mpi4py.MPI",
                "petsc4py.PETSc",
                "slepc4py.SLEPc",
                "dolfinx",
                "dolfinx.fem.petsc",
                "numpy",
            ],
        )
    except (ImportError, OSError, RuntimeError) as error:
        sys.exit(f"its DOLFINx, PETSc or SLEPc cannot be imported ({error})")
    require(release(fenicsx.__version__) == (0, 11), f"its DOLFINx is {fenicsx.__version__}")
    require(petsc.ScalarType is numpy.float64, "its PETSc is not built for real doubles")
    require(release(numpy.__version__) >= (2, 0), f"its NumPy {numpy.__version__} is too old")
    folders = [str(Path(sys.executable).parent), *os.get_exec_path()]
    require(shutil.which("mpirun", path=os.pathsep.join(folders)), "there is no mpirun")
    print(sys.prefix, sys.version_info[:2], fenicsx.__file__, fenicsx.__version__)


def wheel():
    """Does the DOLFINx wheel run here?"""
    system = f"{platform.system()} {platform.machine()}"
    require(system == "Linux x86_64", f"the wheel is for Linux x86_64, not {system}")
    library, version = platform.libc_ver()
    require(library == "glibc" and release(version) >= OLDEST_GLIBC, "the wheel needs glibc 2.34")
    require_recent_python()


def tools():
    """Can it make a virtual environment, and compile forms?"""
    require(
        find_spec("ensurepip"),
        f"{sys.executable} cannot make a virtual environment. Install its venv module "
        "(Debian, Ubuntu: apt-get install python3-venv).",
    )
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    require(
        shutil.which(compiler[0]),
        f"DOLFINx compiles forms as it runs, but the C compiler {compiler[0]} is missing. Install "
        "one (Debian, Ubuntu: apt-get install gcc; conda: c-compiler), or name yours in CC.",
    )
    command = [*compiler, "-I", sysconfig.get_path("include"), "-fsyntax-only", "-x", "c", "-"]
    require(
        subprocess.run(command, input=b"#include <Python.h>\n").returncode == 0,
        "DOLFINx compiles forms as it runs, and needs the headers of Python and the C library. "
        "Install them (Debian, Ubuntu: apt-get install python3-dev libc6-dev).",
    )


def isolated():
    """Is this a recent virtual environment that sees no other's packages?"""
    require_recent_python()
    inside = all(folder.startswith(sys.prefix) for folder in site.getsitepackages())
    require(sys.prefix != sys.base_prefix and inside, "it sees the system's packages")


def outside(venv):
    """Print this interpreter, or the one under it if it belongs to that virtual environment."""
    executable = Path(sys.executable)
    print(executable.resolve() if Path(venv) in executable.parents else executable)


def site_lines():
    """Print a .pth file that gives another environment this one's packages."""
    print(f"import site; site.addsitedir({sysconfig.get_path('purelib')!r})")
    # mpi4py looks for an MPI that pip installed only under the running environment's prefix.
    library = next(Path(sys.prefix).glob("lib/libmpi.so.*"), None)
    if library and sys.prefix != sys.base_prefix:
        print(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(library)!r})")


def pins():
    """Print constraints that keep pip from hiding the NumPy that DOLFINx runs on."""
    print(f"numpy=={import_module('numpy').__version__}")


QUESTIONS = {
    "dolfinx": dolfinx,
    "wheel": wheel,
    "tools": tools,
    "isolated": isolated,
    "outside": outside,
    "site": site_lines,
    "pins": pins,
}

if __name__ == "__main__":
    QUESTIONS[sys.argv[1]](*sys.argv[2:])
