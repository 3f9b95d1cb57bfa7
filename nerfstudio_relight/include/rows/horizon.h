// Cast shadows on a height field, with one cell in each lane or thread. ops/reference/horizon.py states the rule.
// Lengths are in cells, with x along a row and y down a column.
#pragma once

#include "../bilinear.h"

using namespace nr;

namespace {

// A grid at the same offset from every cell, which needs no gather. `shifted` is the grid plus its whole part.
NR_FN Floats sample_shifted(Rows rows, const float *shifted, int width, float right_share, float lower_share) {
    const Floats corners[4] = {rows.read(shifted), rows.read(shifted + 1), rows.read(shifted + width),
                               rows.read(shifted + width + 1)};
    return bilinear(corners, filled<Floats>(right_share), filled<Floats>(lower_share));
}

} // namespace

// One pass of the search for each cell's horizon towards a light. It doubles the distance that has been searched.
//   In:  heights [height, width]; the light's position, or unless `is_point` its direction, with x and y of unit
//   length;
//        tops [height, width], the top of the shadow that the cells nearer than `reach` cast over each cell, and
//        casters, the distance to the cell that casts it. Two more floats after each of these two must be readable.
//   Out: next_tops and next_casters, the same for twice the reach.
//   In and out: excess [height, width], the horizon's slope less the light's; and distance, to that horizon.
NR_API void nr_horizon_pass(int height, int width, const float *heights, const float *tops, const float *casters,
                            float reach, float light_x, float light_y, float light_z, int is_point, float *next_tops,
                            float *next_casters, float *excess, float *distance) {
    const int64_t count = int64_t(height) * width;
    const float whole_x = is_point ? 0.f : floorf(light_x * reach);
    const float whole_y = is_point ? 0.f : floorf(light_y * reach);
    const int64_t shift = int64_t(whole_y) * width + int64_t(whole_x);
    parallel_rows(
        count, NR_KERNEL(Rows rows) {
            const Floats index = rows.indices();
            const Floats y = truncated((index + 0.5f) / float(width));
            const Floats x = index - y * float(width);
            Floats far_x = x + light_x * reach;
            Floats far_y = y + light_y * reach;
            Floats far_range = filled<Floats>(1.f); // from there to the point under the light
            if (is_point) {
                const Floats range = root(at_least((light_x - x) * (light_x - x) + (light_y - y) * (light_y - y), 1.f));
                far_x = x + (light_x - x) / range * reach;
                far_y = y + (light_y - y) / range * reach;
                far_range = range - reach;
            }
            const auto counts =
                (far_x >= 0.f) & (far_x <= width - 1.f) & (far_y >= 0.f) & (far_y <= height - 1.f) & (far_range > 0.5f);
            const Floats own_top = rows.read(tops);
            const Floats own_caster = rows.read(casters);
            if (rows.may_skip_unless(counts)) {
                rows.write(next_tops, own_top);
                rows.write(next_casters, own_caster);
                return;
            }

            Floats far_top;
            Floats far_caster;
            const int64_t first_read = rows.first + shift;
            if (!is_point && first_read >= 0 && first_read + rows.count + width < count) {
                const float right_share = light_x * reach - whole_x;
                const float lower_share = light_y * reach - whole_y;
                far_top = sample_shifted(rows, tops + shift, width, right_share, lower_share);
                far_caster = sample_shifted(rows, casters + shift, width, right_share, lower_share);
            } else {
                far_top = sample_grid(tops, height, width, far_x, far_y);
                far_caster = sample_grid(casters, height, width, far_x, far_y);
            }

            // The ray that grazes the far shadow's top, followed down to this cell.
            const Floats slope = is_point ? (light_z - far_top) / at_least(far_range, 0.5f) : filled<Floats>(light_z);
            const Floats top = far_top - reach * slope;
            const Floats caster = far_caster + reach;
            const auto is_higher = counts & (top > own_top);
            rows.write(next_tops, is_higher ? top : own_top);
            rows.write(next_casters, is_higher ? caster : own_caster);

            const Floats new_excess = (top - rows.read(heights)) / at_least(caster, 1.f);
            const Floats old_excess = rows.read(excess);
            const Floats old_distance = rows.read(distance);
            const auto is_horizon = counts & (new_excess > old_excess);
            rows.write(excess, is_horizon ? new_excess : old_excess);
            rows.write(distance, is_horizon ? caster : old_distance);
        });
}
