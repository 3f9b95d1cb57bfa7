// Binning, in two calls so that the caller owns the memory: count, then fill and sort.
// The splats are cut into `parts` runs, each with its own counters, which keeps the order stable without atomics.
#include "bins.h"

using namespace nr;

namespace {

constexpr int kGsplatTile = 16; // pixels

// Calls visit(bin) for each bin that the box overlaps. The image is `bins_x` bins wide.
template <class Visit> NR_FN void for_each_bin(const BoxedSplat &box, int bins_x, const Visit &visit) {
    if (box.x0 == box.x1) return;
    for (int y = box.y0 / kBinSize; y <= (box.y1 - 1) / kBinSize; ++y)
        for (int x = box.x0 / kBinSize; x <= (box.x1 - 1) / kBinSize; ++x) visit(y * bins_x + x);
}

// Writes these rows of `out`: each splat with its box in an image whose width and height are `size` [2].
NR_FN void box_splats(Rows rows, const Splat<Floats> &splat, const int32_t *radii, const int *size, BoxedSplat *out) {
    Floats radius{}, half_size[2];
    for (int i = 0; i < rows.count; ++i) radius[i] = float(radii[rows.first + i]);
    splat_half_size(splat, half_size);
    const Floats centre[2] = {splat.x, splat.y};
    Ints low[2];
    Ints high[2];
    Ints visible = (radius > 0.f) & (splat.log2_opacity >= kLog2MinAlpha);
    for (int axis = 0; axis < 2; ++axis) {
        // gsplat draws a splat only in the 16-pixel tiles that its radius reaches, though it may be visible beyond.
        const int tiles = (size[axis] + kGsplatTile - 1) / kGsplatTile;
        const Floats tile_end = (centre[axis] + radius) * (1.f / kGsplatTile);
        Ints last = floor_within(tile_end, tiles);
        last -= __builtin_convertvector(last, Floats) < tile_end; // rounds up, since true is -1
        const Ints first = floor_within((centre[axis] - radius) * (1.f / kGsplatTile), tiles);
        low[axis] = greater(first * kGsplatTile, floor_within(centre[axis] - half_size[axis] + 0.499f, size[axis]));
        high[axis] = lesser(last * kGsplatTile, floor_within(centre[axis] + half_size[axis] + 0.501f, size[axis]));
        visible &= low[axis] < high[axis];
    }
    for (int i = 0; i < rows.count; ++i)
        out[rows.first + i] = {lane_of(splat, i), uint16_t(low[0][i] & visible[i]), uint16_t(high[0][i] & visible[i]),
                               uint16_t(low[1][i]), uint16_t(high[1][i])};
}

} // namespace

// The number of bins in an image of this many pixels.
NR_API int64_t nr_bin_count(int width, int height) { return int64_t(bins_along(width)) * bins_along(height); }

// The number of floats that a BoxedSplat takes.
NR_API int64_t nr_boxed_splat_width() { return sizeof(BoxedSplat) / sizeof(float); }

// Finds each splat's box, and counts the splats that overlap each of the nr_bin_count() bins.
//   In:  means2d [count, 2], conics [count, 3], opacities [count], radii [count], as nr_project gives them.
//   Out: boxed [count, nr_boxed_splat_width()]; cursors [parts, bins], where each part's entries of each bin begin;
//        starts [bins + 1], where each bin's entries begin, and last the number of entries.
NR_API void nr_count_bins(int64_t count, const float *means2d, const float *conics, const float *opacities,
                          const int32_t *radii, int width, int height, int parts, float *boxed, int64_t *cursors,
                          int64_t *starts) {
    BoxedSplat *splats = reinterpret_cast<BoxedSplat *>(boxed);
    const int size[2] = {width, height};
    const int bins_x = bins_along(width);
    const int bins = bins_x * bins_along(height);
    parallel_for(parts, [&](int64_t part) {
        int64_t *counts = cursors + part * bins;
        std::fill_n(counts, bins, 0);
        const int64_t end = count * (part + 1) / parts;
        for (int64_t first = count * part / parts; first < end; first += kLanes) {
            const Rows rows{first, int(std::min<int64_t>(kLanes, end - first))};
            box_splats(rows, read_splats(rows, means2d, conics, opacities), radii, size, splats);
            for (int i = 0; i < rows.count; ++i)
                for_each_bin(splats[first + i], bins_x, [&](int bin) { ++counts[bin]; });
        }
    });
    int64_t total = 0;
    for (int bin = 0; bin < bins; ++bin) {
        starts[bin] = total;
        for (int64_t part = 0; part < parts; ++part) total += std::exchange(cursors[part * bins + bin], total);
    }
    starts[bins] = total;
}

// Lists each bin's splats from front to back.
//   In:      boxed, cursors and starts from nr_count_bins, of which `cursors` is overwritten; depths [count].
//   Scratch: entries [starts[bins]].
//   Out:     indices [starts[bins]].
NR_API void nr_fill_bins(int64_t count, const float *boxed, const float *depths, int width, int height, int parts,
                         int64_t *cursors, const int64_t *starts, int64_t *entries, int32_t *indices) {
    const BoxedSplat *splats = reinterpret_cast<const BoxedSplat *>(boxed);
    const int bins_x = bins_along(width);
    const int bins = bins_x * bins_along(height);
    uint64_t *keys = reinterpret_cast<uint64_t *>(entries);
    parallel_for(parts, [&](int64_t part) {
        int64_t *cursor = cursors + part * bins;
        for (int64_t i = count * part / parts, end = count * (part + 1) / parts; i < end; ++i) {
            const uint64_t key = depth_key(depths[i], i);
            for_each_bin(splats[i], bins_x, [&](int bin) { keys[cursor[bin]++] = key; });
        }
    });
    parallel_for(bins, [&](int64_t bin) {
        sort_by_depth(keys + starts[bin], starts[bin + 1] - starts[bin], indices + starts[bin]);
    });
}
