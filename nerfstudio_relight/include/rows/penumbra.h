// The shadow of a light that has a size, with one cell of the light's view in each lane or thread.
// `sweep_slices` in ops/reference/shadows.py states the rule.
#pragma once

#include "../real.h"

using namespace nr;

// Writes `transmittance` [layers, cells] from `opacities` [layers, cells]. `side` is a multiple of the rows that a call
// of the kernel takes, so those lie in one row of cells. `rays` comes filled with ones, and has rows of `pitch` floats.
// `caster_offsets` and `receiver_offsets` [layers, families] give the place in it of the ray that meets the first cell.
NR_API void nr_sweep_slices(int layers, int families, int side, int pitch, const float *opacities,
                            const int64_t *caster_offsets, const int64_t *receiver_offsets, float *rays,
                            float *transmittance) {
    const int64_t cells = int64_t(side) * side;
    for (int layer = 0; layer < layers; ++layer) {
        parallel_rows(
            cells, NR_KERNEL(Rows rows) {
                const Floats opacity = rows.read(opacities + layer * cells);
                if (rows.may_skip_unless(opacity > 0.f)) return;
                float *const in_row = rays + rows.first / side * (pitch - side);
                for (int k = 0; k < families; ++k) {
                    float *const family = in_row + caster_offsets[layer * families + k];
                    rows.write(family, rows.read(family) * (1.f - opacity));
                }
            });
        parallel_rows(
            cells, NR_KERNEL(Rows rows) {
                const float *const in_row = rays + rows.first / side * (pitch - side);
                Floats total{};
                for (int k = 0; k < families; ++k) total += rows.read(in_row + receiver_offsets[layer * families + k]);
                rows.write(transmittance + layer * cells, total / float(families));
            });
    }
}

// What `side` must be a multiple of.
NR_API int64_t nr_sweep_side_multiple() { return kRowsPerCall; }
