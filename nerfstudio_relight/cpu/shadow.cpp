// Transmittance from a light to the centre of each splat, and its gradient. The twin is in ops/reference/shadows.py.
//
// There is no shadow map. The light's view is cut into cells; in each, the splats centred there (receivers) meet
// the splats that reach into it (casters), a vector of casters at a time. Both lists are sorted by depth, so the
// pairs in which the caster is behind are skipped.
#include "bins.h"

using namespace nr;

namespace {

constexpr double kSplatsPerCell = 24.0;
constexpr int kMaxCellsAcross = 1024;

// The splats as the light sees them. nr_shadow describes the fields.
struct LightView {
    int64_t count;
    const float *means2d, *conics, *opacities;
    const int32_t *radii;
    const float *cast_depths, *fade_lengths, *receive_depths;
    int size;
};

// A splat that casts a shadow: eight floats, which are read as two groups of four.
struct Caster {
    Splat<float> splat;
    float depth;     // where its shadow starts
    float fade_rate; // 1 / the distance over which the shadow becomes whole
};

constexpr Caster kNoCaster{}; // fills spare lanes; with a fade rate of 0 it casts nothing

// A rectangle of cells.
struct CellRange {
    uint16_t x0, x1, y0, y1; // ends excluded
};

// For each cell, the splats whose range holds it, in order of depth.
struct CellLists {
    std::vector<CellRange> ranges; // for each splat; the input of sort()
    std::vector<int64_t> starts;   // after fill(), where each cell's entries begin
    std::vector<uint64_t> keys;    // scratch for sorting
    std::vector<int32_t> order;    // the splats that have a range, nearest first
    std::vector<int32_t> entries;  // the splats of each cell in turn
    int64_t listed;                // the length of `order`

    // Sorts the splats by depth, and sizes the lists of a grid of side x side cells. Each cell's start is left one
    // place late in `starts`, where fill() uses it as a cursor.
    void sort(int64_t count, int side, const float *depths) {
        // Each range adds to its four corners, and running sums turn those into counts.
        std::vector<int32_t> counts((side + 1) * (side + 1));
        ensure_size(keys, count);
        ensure_size(order, count);
        listed = 0;
        for (int64_t i = 0; i < count; ++i) {
            const CellRange r = ranges[i];
            ++counts[r.y0 * (side + 1) + r.x0];
            --counts[r.y0 * (side + 1) + r.x1];
            --counts[r.y1 * (side + 1) + r.x0];
            ++counts[r.y1 * (side + 1) + r.x1];
            keys[listed] = depth_key(depths[i], i);
            listed += r.x0 < r.x1;
        }
        sort_by_depth(keys.data(), listed, order.data());
        starts.assign(side * side + 2, 0);
        for (int y = 0; y < side; ++y)
            for (int x = 0, across = 0; x < side; ++x) {
                int32_t &here = counts[y * (side + 1) + x];
                across += here;
                here = across + (y ? counts[(y - 1) * (side + 1) + x] : 0);
                starts[y * side + x + 2] = starts[y * side + x + 1] + here;
            }
        ensure_size(entries, starts.back());
    }

    // Fills the lists of the rows of cells from `top` up to `bottom`, which is excluded.
    void fill(int side, int top, int bottom) {
        int32_t *const out = entries.data();
        int64_t *const cursors = starts.data() + 1;
        for (int64_t rank = 0; rank < listed; ++rank) {
            const int32_t i = order[rank];
            const CellRange r = ranges[i];
            for (int y = std::max<int>(r.y0, top), end = std::min<int>(r.y1, bottom); y < end; ++y)
                for (int x = r.x0; x < r.x1; ++x) out[cursors[y * side + x]++] = i;
        }
    }

    // A cell's list, and its length.
    int32_t *of(int64_t cell) { return entries.data() + starts[cell]; }
    int length(int64_t cell) const { return int(starts[cell + 1] - starts[cell]); }
};

// The light's view as side x side cells, with the casters and the receivers of each.
struct Grid {
    int side;
    std::vector<Caster> casters;
    CellLists casting, receiving;

    void build(const LightView &view) {
        side = std::clamp(int(std::sqrt(view.count / kSplatsPerCell)), 1, kMaxCellsAcross);
        ensure_size(casters, view.count);
        ensure_size(casting.ranges, view.count);
        ensure_size(receiving.ranges, view.count);
        const float size = float(view.size);
        const float scale = side / size;
        parallel_rows(view.count, [&](Rows rows) {
            const Splat<Floats> s = read_splats(rows, view.means2d, view.conics, view.opacities);
            Floats half_size[2];
            splat_half_size(s, half_size);
            const auto cell = [&](Floats position) { return floor_within(position * scale, side - 1); };
            const Ints x = cell(s.x);
            const Ints x0 = cell(s.x - half_size[0]);
            const Ints x1 = cell(s.x + half_size[0]) + 1;
            const Ints y = cell(s.y);
            const Ints y0 = cell(s.y - half_size[1]);
            const Ints y1 = cell(s.y + half_size[1]) + 1;
            const Ints inside = (s.x >= 0.f) & (s.x <= size) & (s.y >= 0.f) & (s.y <= size);
            for (int lane = 0; lane < rows.count; ++lane) {
                const int64_t i = rows.first + lane;
                const bool seen = view.radii[i] > 0;
                const bool casts = seen && s.log2_opacity[lane] >= kLog2MinAlpha;
                casters[i] = {lane_of(s, lane), view.cast_depths[i], 1.f / view.fade_lengths[i]};
                const auto range = [](int x0, int x1, int y0, int y1) {
                    return CellRange{uint16_t(x0), uint16_t(x1), uint16_t(y0), uint16_t(y1)};
                };
                casting.ranges[i] = casts ? range(x0[lane], x1[lane], y0[lane], y1[lane]) : CellRange{};
                receiving.ranges[i] =
                    seen && inside[lane] ? range(x[lane], x[lane] + 1, y[lane], y[lane] + 1) : CellRange{};
            }
        });
        parallel_for(2, [&](int64_t task) {
            if (task == 0) casting.sort(view.count, side, view.cast_depths);
            else receiving.sort(view.count, side, view.receive_depths);
        });
        // Bands of rows with about as many entries as each other, one for each thread.
        const int parts = thread_count;
        std::vector<int> bands(parts + 1, side);
        for (int part = 0, y = 0; part < parts; ++part) {
            while (y < side && casting.starts[y * side + 1] * parts < casting.starts.back() * part) ++y;
            bands[part] = y;
        }
        parallel_for(parts, [&](int64_t part) {
            casting.fill(side, bands[part], bands[part + 1]);
            receiving.fill(side, bands[part], bands[part + 1]);
        });
    }
};

// Builds the grid in memory that the calling thread keeps.
Grid &grid_for(const LightView &view) {
    static thread_local Grid grid;
    grid.build(view);
    return grid;
}

// The centre of a splat, with its running results. Each lane has the share of the casters that pass through that lane.
struct Receiver {
    union {
        Floats transmittance; // forward: the product so far
        Floats v_x;           // backward: the gradient of x, times log2(e)
    };
    Floats v_y;
    float x, y, depth;
    float weight; // backward: -transmittance * its gradient
};

// The casters and the receivers of one cell, both nearest first.
struct Cell {
    int32_t *caster_ids, *receiver_ids;
    std::vector<Receiver> receivers;
    int caster_count, receiver_count;

    // Loads cell `index` into memory that the calling thread keeps. Each receiver's transmittance or v_x starts at
    // `initial`.
    static Cell &open(Grid &grid, const LightView &view, int64_t index, float initial) {
        static thread_local Cell cell;
        cell.receiver_ids = grid.receiving.of(index);
        cell.receiver_count = grid.receiving.length(index);
        cell.caster_ids = grid.casting.of(index);
        cell.caster_count = grid.casting.length(index);
        Receiver *receivers = ensure_size(cell.receivers, cell.receiver_count);
        for (int r = 0; r < cell.receiver_count; ++r) {
            const int64_t i = cell.receiver_ids[r];
            receivers[r] = {{filled<Floats>(initial)}, Floats{}, view.means2d[2 * i], view.means2d[2 * i + 1],
                            view.receive_depths[i],    0.f};
        }
        return cell;
    }

    // For each vector of casters, calls pair(receiver, casters, alpha, whether alpha is unclamped, dx, dy) for each
    // receiver behind the first of them, and then done(the casters' ids, their number).
    template <class Pair, class Done> NR_FN void for_each_pair(const Grid &grid, const Pair &pair, const Done &done) {
        Receiver *nearest = receivers.data();
        Receiver *const end = nearest + receiver_count;
        for (int first = 0; first < caster_count; first += kLanes) {
            const int lanes = std::min(kLanes, caster_count - first);
            while (nearest < end && nearest->depth <= grid.casters[caster_ids[first]].depth) ++nearest;
            if (nearest == end) return;
            const Caster *rows[kLanes];
            for (int i = 0; i < kLanes; ++i) rows[i] = i < lanes ? &grid.casters[caster_ids[first + i]] : &kNoCaster;
            Floats v[8];
            read_quads([&](int i) { return &rows[i]->splat.x; }, v);
            read_quads([&](int i) { return &rows[i]->splat.c; }, v + 4);
            const Splat<Floats> s{v[0], v[1], v[2], v[3], v[4], v[5]};
            const Floats depth = v[6];
            const Floats fade_rate = v[7];
            for (Receiver *receiver = nearest; receiver < end; ++receiver) {
                const Floats dx = receiver->x - s.x;
                const Floats dy = receiver->y - s.y;
                const Floats log2_alpha = s.log2_alpha(dx, dy);
                const Floats fade = clamped((receiver->depth - depth) * fade_rate, 0.f, 1.f);
                pair(*receiver, s, alpha_of(log2_alpha) * fade, log2_alpha <= kLog2MaxAlpha, dx, dy);
            }
            done(caster_ids + first, lanes);
        }
    }
};

} // namespace

// The number of floats that nr_shadow_backward's `moments` has for each part and splat.
NR_API int64_t nr_shadow_backward_scratch_width() { return kMomentCount; }

// The product over casters of 1 - alpha * fade at each splat's centre, in a light's view of size x size pixels. A
// caster's shadow starts at its cast depth, and is whole one fade length further on.
//   In:  means2d [count, 2], conics [count, 3], opacities [count], radii [count], as nr_project gives them; cast_depths
//        [count], fade_lengths [count] and receive_depths [count], in world units.
//   Out: transmittance [count], which is 1 for a splat that is culled or centred outside the view.
NR_API void nr_shadow(int64_t count, const float *means2d, const float *conics, const float *opacities,
                      const int32_t *radii, const float *cast_depths, const float *fade_lengths,
                      const float *receive_depths, int size, float *transmittance) {
    const LightView view{count, means2d, conics, opacities, radii, cast_depths, fade_lengths, receive_depths, size};
    Grid &grid = grid_for(view);
    std::fill_n(transmittance, count, 1.f);
    parallel_for(grid.side * grid.side, [&](int64_t index) {
        Cell &cell = Cell::open(grid, view, index, 1.f);
        const auto pair = [](Receiver &receiver, const Splat<Floats> &, Floats alpha, Ints, Floats, Floats) {
            receiver.transmittance -= receiver.transmittance * alpha;
        };
        cell.for_each_pair(grid, pair, [](const int32_t *, int) {});
        for (int r = 0; r < cell.receiver_count; ++r) {
            float product = 1.f;
            for (int i = 0; i < kLanes; ++i) product *= cell.receivers[r].transmittance[i];
            transmittance[cell.receiver_ids[r]] = product;
        }
    });
}

// The gradient of nr_shadow. Each v_x has the shape of x. Each part has fixed cells, so the sums are repeatable.
//   In:      the arguments and the result of nr_shadow; v_transmittance.
//   Scratch: moments [parts, count, nr_shadow_backward_scratch_width()].
//   Out:     v_means2d, v_conics, v_opacities.
NR_API void nr_shadow_backward(int64_t count, const float *means2d, const float *conics, const float *opacities,
                               const int32_t *radii, const float *cast_depths, const float *fade_lengths,
                               const float *receive_depths, int size, const float *transmittance,
                               const float *v_transmittance, int parts, float *moments, float *v_means2d,
                               float *v_conics, float *v_opacities) {
    const LightView view{count, means2d, conics, opacities, radii, cast_depths, fade_lengths, receive_depths, size};
    Grid &grid = grid_for(view);
    Moments<float> *const all_moments = reinterpret_cast<Moments<float> *>(moments);
    std::fill_n(v_means2d, 2 * count, 0.f);
    parallel_for(parts, [&](int64_t part) {
        Moments<float> *const part_moments = all_moments + part * count;
        std::fill_n(part_moments, count, Moments<float>{});
        for (int64_t index = part; index < grid.side * grid.side; index += parts) {
            Cell &cell = Cell::open(grid, view, index, 0.f);
            // Most receivers are hidden from the camera or in full shadow, and have no gradient to pass on.
            int kept = 0;
            for (int r = 0; r < cell.receiver_count; ++r) {
                const int32_t i = cell.receiver_ids[r];
                cell.receivers[kept] = cell.receivers[r];
                cell.receiver_ids[kept] = i;
                cell.receivers[kept].weight = -v_transmittance[i] * transmittance[i];
                kept += v_transmittance[i] != 0.f && transmittance[i] > 1e-6f;
            }
            cell.receiver_count = kept;
            Moments<Floats> m{};
            const auto pair = [&](Receiver &receiver, const Splat<Floats> &s, Floats alpha, Ints unclamped, Floats dx,
                                  Floats dy) {
                const Floats v = masked(unclamped, receiver.weight * alpha * reciprocal(1.f - alpha));
                const Floats v_dx = v * dx;
                const Floats v_dy = v * dy;
                m.one += v;
                m.x += v_dx;
                m.y += v_dy;
                m.xx += v_dx * dx;
                m.xy += v_dx * dy;
                m.yy += v_dy * dy;
                receiver.v_x += 2.f * s.a * v_dx + s.b * v_dy;
                receiver.v_y += 2.f * s.c * v_dy + s.b * v_dx;
            };
            cell.for_each_pair(grid, pair, [&](const int32_t *ids, int lanes) {
                for (int i = 0; i < lanes; ++i) {
                    Moments<float> &total = part_moments[ids[i]];
                    total.one += m.one[i];
                    total.x += m.x[i];
                    total.y += m.y[i];
                    total.xx += m.xx[i];
                    total.xy += m.xy[i];
                    total.yy += m.yy[i];
                }
                m = Moments<Floats>{};
            });
            for (int r = 0; r < kept; ++r) {
                v_means2d[2 * int64_t(cell.receiver_ids[r])] = sum(cell.receivers[r].v_x) / kLog2E;
                v_means2d[2 * int64_t(cell.receiver_ids[r]) + 1] = sum(cell.receivers[r].v_y) / kLog2E;
            }
        }
    });
    parallel_rows(count, [&](Rows rows) {
        for (int64_t i = rows.first; i < rows.first + rows.count; ++i) {
            float m[kMomentCount] = {};
            float as_caster[2];
            for (int64_t part = 0; part < parts; ++part)
                for (int k = 0; k < kMomentCount; ++k) m[k] += moments[(part * count + i) * kMomentCount + k];
            splat_backward({m[0], m[1], m[2], m[3], m[4], m[5]}, conics + 3 * i, opacities[i], as_caster,
                           v_conics + 3 * i, v_opacities + i);
            v_means2d[2 * i] += as_caster[0];
            v_means2d[2 * i + 1] += as_caster[1];
        }
    });
}
