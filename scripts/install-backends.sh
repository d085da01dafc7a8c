#!/usr/bin/env bash
# Adds PETSc (with MPI and MUMPS), SLEPc, Firedrake and python-mumps to a virtual environment that
# holds h2flow, and makes a second one, VENV-complex, around the system's complex PETSc.
#
# Usage: install-backends.sh VENV
#
# What has to be compiled is kept as wheels in H2FLOW_WHEELS, by default ~/.cache/h2flow/wheels.
# They serve any environment of the same Python on this machine. Steps that are done are skipped.
set -euo pipefail

PETSC=3.26.0 # The one release that this Firedrake accepts.
FIREDRAKE=2026.10.0
SUPERMESH=2026.3
PYTHON_MUMPS=0.0.4
SYSTEM_PACKAGES=(
  g++ gfortran make pkg-config zlib1g-dev libopenblas-dev openmpi-bin libopenmpi-dev
  libhdf5-openmpi-dev libscalapack-openmpi-dev libptscotch-dev libmumps-dev libmumps-seq-dev
  libpetsc-complex-dev libslepc-complex-dev
)

project=$(cd "$(dirname "$0")/.." && pwd)
wheels=${H2FLOW_WHEELS:-${XDG_CACHE_HOME:-$HOME/.cache}/h2flow/wheels}

say() { echo "backends: $*" >&2; }
fail() { say "$@"; exit 1; }

install_system_packages() {
  command -v apt-get >/dev/null || fail "this script needs apt, as on Debian 12. On other" \
    "systems, install the libraries as docs/backends.md describes under 'Installing'."
  local missing=() name as_root=()
  for name in "${SYSTEM_PACKAGES[@]}"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$name" 2>/dev/null) == installed ]] ||
      missing+=("$name")
  done
  ((${#missing[@]})) || return 0
  if ((EUID)); then
    command -v sudo >/dev/null || fail "ask an administrator to install: ${missing[*]}"
    as_root=(sudo)
  fi
  say "installing ${missing[*]}"
  local apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq
    -o DPkg::Lock::Timeout=600)
  "${apt[@]}" update
  "${apt[@]}" install --yes --no-install-recommends "${missing[@]}" >/dev/null
}

is_installed() {
  compgen -G "$site/${1//-/_}-$2.dist-info" >/dev/null
}

cached_wheel() {
  compgen -G "$wheels/${1//-/_}-$2-py3-*.whl" || compgen -G "$wheels/${1//-/_}-$2-$tag-*.whl"
}

# provide NAME VERSION [FLAGS OF PIP WHEEL]
provide() {
  is_installed "$1" "$2" && return
  if ! cached_wheel "$1" "$2" >/dev/null; then
    say "compiling $1 $2, once"
    # Each package compiles against the ones before it, so most are built in the environment.
    pip install --quiet 'setuptools>=77' wheel cython pybind11 pkgconfig scikit-build-core \
      petsctools rtree firedrake-rtree
    pip wheel --no-deps --no-cache-dir --wheel-dir "$wheels" "${@:3}" "$1==$2"
  fi
  pip install --quiet --no-deps "$(cached_wheel "$1" "$2" | head -n 1)"
}

# The wheels name the environment that they were built in. Point them to this one.
relocate() {
  local file old
  sed -i -E "s|= .*/site-packages/|= $site/|" "$site"/{petsc4py/lib/petsc,slepc4py/lib/slepc}.cfg
  while IFS= read -r -d '' file; do
    old=$(patchelf --print-rpath "$file")
    patchelf --set-rpath "$(sed -E "s|[^:]*/site-packages/|$site/|g" <<<"$old")" "$file"
  done < <(find "$site"/{firedrake,pyop2,tinyasm} -name '*.so' -print0)
}

petsc_options() {
  local lib scotch
  lib=/usr/lib/$(gcc -print-multiarch)
  scotch=$(printf ',lib%s.so' ptscotch ptscotcherr esmumps scotch scotcherr)
  # PETSc splits this at spaces, so no value may hold one.
  echo --with-{debugging,fortran-bindings,x,cudac}=0 {C,CXX,F}OPTFLAGS=-O2 \
    --with-make-np="$(getconf _NPROCESSORS_ONLN)" --with-make-load=1000 \
    --with-{mumps,zlib}=1 --with-hdf5-dir="$lib/hdf5/openmpi" \
    --with-blaslapack-lib=-lopenblas --with-scalapack-lib=-lscalapack-openmpi \
    --with-ptscotch-include=/usr/include/scotch --with-ptscotch-lib="[$lib/libptesmumps.so$scotch]"
}

install_real() {
  local stamp=$site/firedrake-$FIREDRAKE.dist-info/RELOCATED here=--no-build-isolation
  [[ -e $stamp ]] || pip install --quiet patchelf mpi4py
  PETSC_CONFIGURE_OPTIONS=$(petsc_options) provide petsc $PETSC $here
  # These two are thin wrappers, which take many minutes to optimise and gain nothing.
  CFLAGS='-O0 -g0' provide petsc4py $PETSC $here
  provide slepc $PETSC $here
  CFLAGS='-O0 -g0' provide slepc4py $PETSC $here
  provide python-mumps $PYTHON_MUMPS
  provide libsupermesh $SUPERMESH $here
  CFLAGS='-O1 -g0' CXXFLAGS='-O1 -g0' provide firedrake $FIREDRAKE $here
  if [[ ! -e $stamp ]]; then
    pip install --quiet "firedrake==$FIREDRAKE" # Its pure Python dependencies.
    relocate
    touch "$stamp"
  fi
  python -c 'import firedrake, mumps, slepc4py.SLEPc
assert firedrake.PETSc.Sys.hasExternalPackage("mumps"), "PETSc was built without MUMPS"'
}

# release_in DIR NAME: that of the PETSc or SLEPc there, as in 3.18.
release_in() {
  awk '/^#define [A-Z]+_VERSION_M(AJ|IN)OR/ { print $3 }' "$1/include/$2version.h" | paste -sd.
}

# Debian's own bindings are compiled for NumPy 1, so these are built anew on its libraries.
install_complex() (
  local name release
  [[ -x $1/bin/python ]] || python -m venv "$1"
  PETSC_DIR=$(echo /usr/lib/petscdir/petsc3*/*-complex)
  SLEPC_DIR=$(echo /usr/lib/slepcdir/slepc3*/*-complex)
  export PATH=$1/bin:$PATH VIRTUAL_ENV=$1 PETSC_DIR SLEPC_DIR CFLAGS='-O0 -g0'
  site=$(site_of python) wheels=$wheels/complex
  if ! [[ $1/.installed -nt $project/pyproject.toml ]]; then
    say "making $1"
    python -m pip install --quiet --editable "$project[mpi,test]"
    touch "$1/.installed"
  fi
  for name in petsc slepc; do
    release=$(release_in "$(printenv "${name^^}_DIR")" $name)
    is_installed ${name}4py "$release.*" && continue
    if ! cached_wheel ${name}4py "$release.*" >/dev/null; then
      say "compiling the complex ${name}4py $release, once"
      python -m pip install --quiet 'cython<3' 'setuptools<72' wheel # As Debian 12's release needs.
      python -m pip wheel --no-deps --no-cache-dir --no-build-isolation --wheel-dir "$wheels" \
        "${name}4py==$release.*"
    fi
    python -m pip install --quiet --no-deps "$(cached_wheel ${name}4py "$release.*" | head -n 1)"
  done
  unset PETSC_DIR SLEPC_DIR
  python -c 'import numpy, slepc4py.SLEPc, petsc4py.PETSc as PETSc
assert PETSc.ScalarType is numpy.complex128, "PETSc is not complex"'
)

site_of() { "$1" -c 'import sysconfig; print(sysconfig.get_path("platlib"))'; }

[[ $# == 1 && -x $1/bin/python ]] || fail "usage: $0 VENV, where VENV is a virtual environment"
venv=$(cd "$1" && pwd)
site=$(site_of "$venv/bin/python")
tag=$("$venv/bin/python" -c 'import sys; print("cp%d%d" % sys.version_info[:2])')
unset PETSC_DIR PETSC_ARCH SLEPC_DIR
export PATH=$venv/bin:$PATH VIRTUAL_ENV=$venv OMP_NUM_THREADS=1 PIP_DISABLE_PIP_VERSION_CHECK=1
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 # PETSc's configure runs mpiexec.
mkdir -p "$wheels"

install_system_packages
install_real
install_complex "$venv-complex"
say "ready: real PETSc in $venv, complex PETSc in $venv-complex"
