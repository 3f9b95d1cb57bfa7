#!/usr/bin/env bash
# Installs the committed tree as a stranger would, outside the checkout, and trains with the native kernels: from a
# wheel built from the sdist, with each Python that is named as an argument, and then from a git URL.
set -euo pipefail
repository=$(git -C "$(dirname "$0")" rev-parse --show-toplevel)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
pip() { venv/bin/pip --quiet --disable-pip-version-check "$@"; }

git clone --quiet "$repository" source
"$1" -m venv venv
pip install build
venv/bin/python -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; } # by way of the sdist
venv/bin/python -m zipfile --list dist/*.whl >listing
builds=(baseline)
[ "$(uname -m)" != x86_64 ] || builds+=(avx2 avx512)
for file in py.typed cuda/rows.cu cuda/gsplat_bindings/module.cu include/rows/shade.h \
    $(printf 'cpu/libkernels_%s.so ' "${builds[@]}") \
    export/web/app/{index.html,style.css,main.js,data/unpack.js,shaders/common/maths.glsl}; do
    grep -q "nerfstudio_relight/$file" listing || { echo "The wheel lacks $file."; exit 1; }
done
mkdir scripts
cp source/scripts/install.py scripts
rm -rf source

trains() {
    venv/bin/python -c "from nerfstudio_relight.cpu import library; print('Kernels:', library.load().name)"
    test -d capture || venv/bin/ns-relight synth capture --images 24 --size 48
    rm -rf run page.html
    venv/bin/ns-train bigs --data capture --output-dir run --max-num-iterations 100 \
        --pipeline.model.max-primitives 1000 >train.log 2>&1 || { cat train.log; exit 1; }
    venv/bin/ns-relight render run/capture/bigs/* --output picture.png
    venv/bin/ns-relight export run/capture/bigs/* --output page.html
    grep -q "data:text/javascript" page.html || { echo "The page has no scripts."; exit 1; }
    echo "$(venv/bin/python --version), from $1: trains, renders and exports a page."
}

for python in "$@"; do
    rm -rf venv
    "$python" scripts/install.py venv --wheel dist/*.whl # uv's cache spares it what `make` has downloaded
    trains "the wheel"
done
pip uninstall --yes nerfstudio-relight
NR_ONLY_THIS_PROCESSOR=1 pip install "git+file://$repository" # the wheel has shown that the other builds compile
trains git
