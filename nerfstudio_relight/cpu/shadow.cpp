// Transmittance from a light to any points, through splats, and its gradient. ops/reference/shadows.py states the rule.
//
// There is no shadow map. The light's view is cut into square cells. In each, the points that lie there (receivers)
// meet the splats that reach into it (casters), a vector of receivers at a time. Casters come nearest first, so a
// vector stops once its receivers are all in front of the next caster, or dark.
#include <array>

#include "bins.h"

using namespace nr;

namespace {

constexpr int kPrefetchDistance = 8; // in casters

// A splat in the light's view. Its shadow starts at `depth`, and is whole 1 / `fade_rate` further on.
struct Caster {
    Splat<float> splat;
    float depth, fade_rate;

    // How much of the shadow has set in at each receiver's depth.
    NR_FN Floats fade(Floats receiver_depth) const { return clamped((receiver_depth - depth) * fade_rate, 0.f, 1.f); }
};

// The cells that a caster reaches, ends excluded.
struct CellRange {
    uint16_t x0, x1, y0, y1;

    template <class Visit> NR_FN void for_each_cell(int side, const Visit &visit) const {
        const CellRange own = *this; // a copy, which no store can alias
        for (int y = own.y0; y < own.y1; ++y)
            for (int x = own.x0; x < own.x1; ++x) visit(y * side + x);
    }
};
static_assert(sizeof(CellRange) == sizeof(int64_t));

// For each cell, a run of `entries`.
struct CellLists {
    const int64_t *starts;
    const int32_t *entries;

    NR_FN const int32_t *of(int64_t cell) const { return entries + starts[cell]; }
    NR_FN int length(int64_t cell) const { return int(starts[cell + 1] - starts[cell]); }
};

// Writes how many of the ranges hold each cell. Marking their corners and then summing needs no loop over a range.
void count_overlaps(const CellRange *ranges, int64_t count, int side, int64_t *counts) {
    const int pitch = side + 1;
    std::vector<int32_t> corners(pitch * pitch);
    for (const CellRange *range = ranges; range < ranges + count; ++range) {
        const int mark = range->y0 < range->y1 && range->x0 < range->x1;
        corners[range->y0 * pitch + range->x0] += mark;
        corners[range->y0 * pitch + range->x1] -= mark;
        corners[range->y1 * pitch + range->x0] -= mark;
        corners[range->y1 * pitch + range->x1] += mark;
    }
    for (int y = 0; y < side; ++y) {
        int32_t in_row = 0;
        for (int x = 0; x < side; ++x) {
            in_row += corners[y * pitch + x];
            counts[y * side + x] = in_row + (y ? counts[(y - 1) * side + x] : 0);
        }
    }
}

// Turns each part's count in each cell into the place of its first entry there, and writes `starts` [cells + 1].
void counts_to_cursors(int parts, int64_t cells, int64_t *cursors, int64_t *starts) {
    int64_t total = 0;
    for (int64_t cell = 0; cell < cells; ++cell) {
        starts[cell] = total;
        for (int64_t part = 0; part < parts; ++part) total += std::exchange(cursors[part * cells + cell], total);
    }
    starts[cells] = total;
}

// Calls visit(index, the part's counters) for [0, count), in order within each of `parts` runs.
template <class Visit> void for_each_in_parts(int64_t count, int parts, int64_t cells, int64_t *cursors, Visit visit) {
    parallel_for(parts, [&](int64_t part) {
        const Visit own_visit = visit; // a copy, whose captures stay in registers
        int64_t *const own_cursors = cursors + part * cells;
        for (int64_t i = count * part / parts, end = count * (part + 1) / parts; i < end; ++i)
            own_visit(i, own_cursors);
    });
}

// Groups the receivers by cell. One that is outside the view, or not in front of the light, is in none.
void list_receivers(int64_t count, const float *points, const float *depths, int size, int side, int64_t *starts,
                    int32_t *entries) {
    static thread_local std::vector<int32_t> cell_memory;
    int32_t *const cell_of = ensure_size(cell_memory, count + kLanes);
    const float cells_per_pixel = side / float(size);
    parallel_rows(count, [&](Rows rows) {
        Floats point[2] = {};
        rows.read(points, 2, 2, point);
        const Ints inside = (point[0] >= 0.f) & (point[0] <= float(size)) & (point[1] >= 0.f) &
                            (point[1] <= float(size)) & (rows.read(depths) > 0.f);
        const Ints column = floor_within(point[0] * cells_per_pixel, side - 1);
        const Ints row = floor_within(point[1] * cells_per_pixel, side - 1);
        const Ints cell = (row * side + column) | ~inside;
        std::memcpy(cell_of + rows.first, &cell, sizeof cell);
    });
    const int parts = thread_count;
    const int64_t cells = int64_t(side) * side;
    std::vector<int64_t> cursors(parts * cells);
    for_each_in_parts(count, parts, cells, cursors.data(), [=](int64_t i, int64_t *counts) {
        if (cell_of[i] >= 0) ++counts[cell_of[i]];
    });
    counts_to_cursors(parts, cells, cursors.data(), starts);
    for_each_in_parts(count, parts, cells, cursors.data(), [=](int64_t i, int64_t *cursor) {
        if (cell_of[i] >= 0) entries[cursor[cell_of[i]]++] = int32_t(i);
    });
}

// Up to kLanes receivers. A spare lane has depth 0, which no shadow reaches.
struct ReceiverVector {
    Floats x{}, y{}, depth{};
    float deepest = 0.f;

    NR_FN void set(int lane, int64_t receiver, const float *points, const float *depths) {
        x[lane] = points[2 * receiver];
        y[lane] = points[2 * receiver + 1];
        depth[lane] = depths[receiver];
        deepest = std::max(deepest, depths[receiver]);
    }
};

// Writes the transmittance to `Vectors` vectors of receivers. Two share the loading of each caster, and hide each
// other's latency. With `Limited`, each shadow ends 1 / `inverse_reach` behind its start.
template <bool Limited, int Vectors>
NR_APART void transmittance_to(const ReceiverVector *receivers, const Caster *casters, const int32_t *ids, int count,
                               float dark, float inverse_reach, Floats *out) {
    constexpr int kBetweenTests = 4;
    Floats passed[Vectors];
    for (Floats &each : passed) each = filled<Floats>(1.f);
    for (int first = 0; first < count; first += kBetweenTests) {
        Ints may_change{};
        for (int v = 0; v < Vectors; ++v)
            may_change |= (receivers[v].depth > casters[ids[first]].depth) & (passed[v] > dark);
        if (!any(may_change)) break;
        for (int k = first, end = std::min(first + kBetweenTests, count); k < end; ++k) {
            __builtin_prefetch(casters + ids[std::min(k + kPrefetchDistance, count - 1)]);
            const Caster &caster = casters[ids[k]];
#pragma GCC unroll 2
            for (int v = 0; v < Vectors; ++v) {
                Floats fade = caster.fade(receivers[v].depth);
                if constexpr (Limited) {
                    fade *= fade_out(receivers[v].depth - caster.depth, inverse_reach);
                    if (!any(fade > 0.f)) continue;
                }
                const Floats log2_alpha =
                    caster.splat.log2_alpha(receivers[v].x - caster.splat.x, receivers[v].y - caster.splat.y);
                passed[v] -= passed[v] * (alpha_of(log2_alpha) * fade);
            }
        }
    }
    for (int v = 0; v < Vectors; ++v) out[v] = passed[v];
}

// Receivers in the backward pass. `weight` is the gradient of -ln(transmittance).
struct WeightedReceivers : ReceiverVector {
    Floats weight{}, v_x{}, v_y{};
    int32_t ids[kLanes];
};

// Adds one caster's part to the receivers' gradients, and gives its own moments.
NR_FN Moments<float> caster_backward(const Caster &caster, WeightedReceivers *vectors, int count) {
    const Splat<float> &s = caster.splat;
    Moments<Floats> m{};
    for (WeightedReceivers *receivers = vectors; receivers < vectors + count; ++receivers) {
        if (receivers->deepest <= caster.depth) continue;
        const Floats dx = receivers->x - s.x;
        const Floats dy = receivers->y - s.y;
        const Floats log2_alpha = s.log2_alpha(dx, dy);
        const Floats alpha = alpha_of(log2_alpha) * caster.fade(receivers->depth);
        const Floats v = masked(log2_alpha <= kLog2MaxAlpha, receivers->weight * alpha * reciprocal(1.f - alpha));
        const Floats v_dx = v * dx;
        const Floats v_dy = v * dy;
        m = {m.one + v, m.x + v_dx, m.y + v_dy, m.xx + v_dx * dx, m.xy + v_dx * dy, m.yy + v_dy * dy};
        receivers->v_x += 2.f * s.a * v_dx + s.b * v_dy;
        receivers->v_y += 2.f * s.c * v_dy + s.b * v_dx;
    }
    const Quad low = sums(m.one, m.x, m.y, m.xx);
    const Quad high = sums(m.xy, m.yy, Floats{}, Floats{});
    return {low[0], low[1], low[2], low[3], high[0], high[1]};
}

NR_FN void add(Moments<float> &total, const Moments<float> &m) {
    total = {total.one + m.one, total.x + m.x, total.y + m.y, total.xx + m.xx, total.xy + m.xy, total.yy + m.yy};
}

} // namespace

NR_API int64_t nr_caster_width() { return sizeof(Caster) / sizeof(float); }

NR_API int64_t nr_shadow_backward_scratch_width() { return kMomentCount; }

// The first half of listing the casters of a view `size` pixels square, cut into `side` x `side` cells.
// Writes `packed` [count, nr_caster_width], `ranges` [count] and `order` [count], which are nearest first, `cursors`
// [parts, cells] and `starts` [cells + 1]. The last of `starts` is the number of entries.
NR_API void nr_count_casters(int64_t count, const float *means2d, const float *conics, const float *opacities,
                             const int32_t *radii, const float *cast_depths, const float *fade_lengths, int size,
                             int side, int parts, float *packed, int64_t *ranges, int32_t *order, int64_t *cursors,
                             int64_t *starts) {
    static thread_local std::vector<uint64_t> key_memory;
    uint64_t *const keys = ensure_size(key_memory, count);
    Caster *const casters = reinterpret_cast<Caster *>(packed);
    static thread_local std::vector<CellRange> range_memory;
    CellRange *const reached = ensure_size(range_memory, count);
    const auto cell_at = [&](Floats position) { return floor_within(position * (side / float(size)), side - 1); };
    parallel_rows(count, [&](Rows rows) {
        const Splat<Floats> s = read_splats(rows, means2d, conics, opacities);
        Floats half_size[2];
        splat_half_size(s, half_size);
        const Ints casts = (rows.read(radii) > 0.f) & (s.log2_opacity >= kLog2MinAlpha);
        const Ints x0 = cell_at(s.x - half_size[0]);
        const Ints x1 = cell_at(s.x + half_size[0]) + 1;
        const Ints y0 = cell_at(s.y - half_size[1]);
        const Ints y1 = (cell_at(s.y + half_size[1]) + 1) & casts;
        for (int lane = 0; lane < rows.count; ++lane) {
            const int64_t i = rows.first + lane;
            casters[i] = {lane_of(s, lane), cast_depths[i], 1.f / fade_lengths[i]};
            reached[i] = {uint16_t(x0[lane]), uint16_t(x1[lane]), uint16_t(y0[lane]), uint16_t(y1[lane])};
            keys[i] = depth_key(cast_depths[i], i);
        }
    });
    sort_by_depth(keys, count, order);
    const int64_t cells = int64_t(side) * side;
    CellRange *const ranked = reinterpret_cast<CellRange *>(ranges);
    parallel_for(parts, [&](int64_t part) {
        const int64_t begin = count * part / parts;
        const int64_t end = count * (part + 1) / parts;
        for (int64_t rank = begin; rank < end; ++rank) ranked[rank] = reached[order[rank]];
        count_overlaps(ranked + begin, end - begin, side, cursors + part * cells);
    });
    counts_to_cursors(parts, cells, cursors, starts);
}

// The second half: writes `entries`, each cell's casters, nearest first.
NR_API void nr_list_casters(int64_t count, const int64_t *ranges, const int32_t *order, int side, int parts,
                            int64_t *cursors, int32_t *entries) {
    const CellRange *const ranked = reinterpret_cast<const CellRange *>(ranges);
    for_each_in_parts(count, parts, int64_t(side) * side, cursors, [=](int64_t rank, int64_t *cursor) {
        const int32_t caster = order[rank];
        ranked[rank].for_each_cell(side, [=](int cell) { entries[cursor[cell]++] = caster; });
    });
}

// Writes `transmittance` [receivers] for `points` [receivers, 2] at `depths` [receivers]. It also writes the lists of
// receivers that the backward pass takes: `receiver_starts` [cells + 1] and `receiver_entries` [receivers].
// `inverse_reach` is 0 for shadows that never end, which are the only ones that have a backward pass.
NR_API void nr_shadow(const float *packed, const int64_t *caster_starts, const int32_t *caster_entries, int size,
                      int side, float dark, float inverse_reach, int64_t receivers, const float *points,
                      const float *depths, int64_t *receiver_starts, int32_t *receiver_entries, float *transmittance) {
    const Caster *const casters = reinterpret_cast<const Caster *>(packed);
    const CellLists casting{caster_starts, caster_entries};
    const CellLists receiving{receiver_starts, receiver_entries};
    list_receivers(receivers, points, depths, size, side, receiver_starts, receiver_entries);
    std::fill_n(transmittance, receivers, 1.f);
    const bool is_limited = inverse_reach > 0.f;
    const std::array kernels{is_limited ? transmittance_to<true, 1> : transmittance_to<false, 1>,
                             is_limited ? transmittance_to<true, 2> : transmittance_to<false, 2>};
    parallel_for(side, [&](int64_t row) {
        for (int64_t cell = row * side; cell < (row + 1) * side; ++cell)
            for (int first = 0; first < receiving.length(cell); first += 2 * kLanes) {
                const int32_t *ids = receiving.of(cell) + first;
                const int lanes = std::min(2 * kLanes, receiving.length(cell) - first);
                ReceiverVector vectors[2];
                for (int lane = 0; lane < lanes; ++lane)
                    vectors[lane / kLanes].set(lane % kLanes, ids[lane], points, depths);
                Floats passed[2];
                kernels[lanes > kLanes](vectors, casters, casting.of(cell), casting.length(cell), dark, inverse_reach,
                                        passed);
                for (int lane = 0; lane < lanes; ++lane)
                    transmittance[ids[lane]] = passed[lane / kLanes][lane % kLanes];
            }
    });
}

// `moments` [parts, count, nr_shadow_backward_scratch_width] is working memory. Each part has fixed rows of cells, so
// the sums are repeatable.
NR_API void nr_shadow_backward(const float *packed, const int64_t *caster_starts, const int32_t *caster_entries,
                               int side, int64_t receivers, const float *points, const float *depths,
                               const int64_t *receiver_starts, const int32_t *receiver_entries,
                               const float *transmittance, const float *v_transmittance, int64_t count,
                               const float *conics, const float *opacities, int parts, float *moments, float *v_means2d,
                               float *v_conics, float *v_opacities, float *v_points) {
    const Caster *const casters = reinterpret_cast<const Caster *>(packed);
    const CellLists casting{caster_starts, caster_entries};
    const CellLists receiving{receiver_starts, receiver_entries};
    Moments<float> *const all = reinterpret_cast<Moments<float> *>(moments);
    std::fill_n(v_points, 2 * receivers, 0.f);
    const auto cell_backward = [&](int64_t cell, std::vector<WeightedReceivers> &vectors, Moments<float> *totals) {
        // Most receivers are fully lit, dark or hidden from the camera, and have no gradient to pass on.
        vectors.clear();
        int kept = 0;
        float deepest = 0.f;
        for (int k = 0; k < receiving.length(cell); ++k) {
            const int32_t i = receiving.of(cell)[k];
            if (v_transmittance[i] == 0.f || transmittance[i] < 1e-6f || transmittance[i] == 1.f) continue;
            const int lane = kept++ % kLanes;
            if (lane == 0) vectors.emplace_back();
            vectors.back().set(lane, i, points, depths);
            vectors.back().weight[lane] = -v_transmittance[i] * transmittance[i];
            vectors.back().ids[lane] = i;
            deepest = std::max(deepest, depths[i]);
        }
        const int32_t *const listed = casting.of(cell);
        for (int k = 0, length = kept ? casting.length(cell) : 0; k < length; ++k) {
            const int32_t ahead = listed[std::min(k + kPrefetchDistance, length - 1)];
            __builtin_prefetch(casters + ahead);
            __builtin_prefetch(totals + ahead, 1);
            const int32_t id = listed[k];
            if (casters[id].depth >= deepest) break;
            add(totals[id], caster_backward(casters[id], vectors.data(), int(vectors.size())));
        }
        for (int k = 0; k < kept; ++k) {
            const WeightedReceivers &vector = vectors[k / kLanes];
            float *v_point = v_points + 2 * int64_t(vector.ids[k % kLanes]);
            v_point[0] = vector.v_x[k % kLanes] / kLog2E;
            v_point[1] = vector.v_y[k % kLanes] / kLog2E;
        }
    };
    parallel_for(parts, [&](int64_t part) {
        std::vector<WeightedReceivers> vectors;
        std::fill_n(all + part * count, count, Moments<float>{});
        for (int64_t row = part; row < side; row += parts)
            for (int64_t cell = row * side; cell < (row + 1) * side; ++cell)
                cell_backward(cell, vectors, all + part * count);
    });
    parallel_rows(count, [&](Rows rows) {
        for (int64_t i = rows.first; i < rows.first + rows.count; ++i) {
            Moments<float> total{};
            for (int64_t part = 0; part < parts; ++part) add(total, all[part * count + i]);
            splat_backward(total, conics + 3 * i, opacities[i], v_means2d + 2 * i, v_conics + 3 * i, v_opacities + i);
        }
    });
}
