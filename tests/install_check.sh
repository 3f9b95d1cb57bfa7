#!/usr/bin/env bash
# Installs the committed tree as a stranger would, outside the checkout, and trains with the native kernels:
# once from a wheel built from the sdist, and once from a git URL.
set -euo pipefail
repository=$(git -C "$(dirname "$0")" rev-parse --show-toplevel)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

git clone --quiet "$repository" source
"${PYTHON:-python3}" -m venv venv
pip() { venv/bin/pip --quiet --disable-pip-version-check "$@"; }
pip install build
venv/bin/python -m build --outdir dist source >build.log # builds the wheel from the sdist
rm -rf source
venv/bin/python -m zipfile --list dist/*.whl >listing
for file in py.typed cuda/rows.cu include/rows/shade.h cpu/libkernels_baseline.so \
    export/web/app/{index.html,style.css,main.js,data/unpack.js,shaders/common/maths.glsl}; do
    grep -q "nerfstudio_relight/$file" listing || { echo "The wheel lacks $file."; exit 1; }
done

trains() {
    venv/bin/python -c "from nerfstudio_relight.cpu import library; print('Kernels:', library.load().name)"
    test -d capture || venv/bin/ns-relight synth capture --images 24 --size 48
    venv/bin/ns-train bigs --data capture --output-dir "$1" --max-num-iterations 100 \
        --pipeline.model.max-primitives 1000 >train.log 2>&1 || { cat train.log; exit 1; }
    venv/bin/ns-relight render "$1"/capture/bigs/* --output "$1.png"
    venv/bin/ns-relight export "$1"/capture/bigs/* --output "$1.html"
}

pip install "$(ls dist/*.whl)[synth]"
trains from-wheel
pip uninstall --yes nerfstudio-relight
pip install "git+file://$repository"
trains from-git
echo "Both installs train, render and export a page."
