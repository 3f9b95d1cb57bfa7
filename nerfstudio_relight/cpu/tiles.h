// A bin cut into tiles of a few vectors, and which of its splats overlap each.
//
// A tile's pixels stay in registers while its splats go by, and every splat costs the same, so nothing is
// mispredicted. That is worth more than the pixels that a tighter outline would save.
#pragma once

#include "bins.h"

namespace nr {

// A block is one vector of pixels, and a tile is a column of blocks.
constexpr int kTileWidth = kLanes < 8 ? kLanes : 8;
constexpr int kBlockHeight = kLanes / kTileWidth;
constexpr int kBlocks = kLanes < 8 ? 8 : 4;
constexpr int kTileHeight = kBlocks * kBlockHeight;
constexpr int kTilesAcross = kBinSize / kTileWidth;
constexpr int kTilesDown = kBinSize / kTileHeight;
constexpr int kTiles = kTilesAcross * kTilesDown;

// The input of blending: an image's size, and the splats of each of its bins.
struct BinnedImage {
    const BoxedSplat *splats; // [count]
    const int64_t *starts;    // [bins + 1]: where each bin's entries begin
    const int32_t *indices;   // [entries]: each entry's splat, front to back within a bin
    const float *colors;      // [count, channels]
    int channels, width, height;

    NR_FN int64_t bins() const { return bins_along(width) * bins_along(height); }

    // Prefetches the splats and colours of `count` entries, from entry `first` on.
    NR_FN void prefetch(int64_t first, int count, int used_channels) const {
        for (int64_t entry = first, end = std::min(first + count, starts[bins()]); entry < end; ++entry) {
            __builtin_prefetch(splats + indices[entry], 0, 2);
            for (int c = 0; c < used_channels; c += 16)
                __builtin_prefetch(colors + int64_t(indices[entry]) * channels + c, 0, 2);
        }
    }
};

// One bin of an image. Bins are numbered row by row.
struct Bin {
    int x, y, width, height; // in pixels, cropped to the image
    int64_t begin, end;      // its entries

    Bin(const BinnedImage &binned, int64_t index)
        : x(int(index % bins_along(binned.width)) * kBinSize), y(int(index / bins_along(binned.width)) * kBinSize),
          width(std::min(kBinSize, binned.width - x)), height(std::min(kBinSize, binned.height - y)),
          begin(binned.starts[index]), end(binned.starts[index + 1]) {}

    // For each row of each tile, calls visit(first pixel of the image, block of the bin, first lane, pixels).
    // In a whole row their number is a constant, so that the caller's loop becomes a few shuffles.
    template <class Visit> NR_FN void for_each_row(const BinnedImage &binned, const Visit &visit) const {
        for (int row = 0; row < height; ++row)
            for (int left = 0; left < width; left += kTileWidth) {
                const int tile = row / kTileHeight * kTilesAcross + left / kTileWidth;
                const int block = tile * kBlocks + row % kTileHeight / kBlockHeight;
                const int64_t pixel = int64_t(y + row) * binned.width + x + left;
                const int lane = row % kBlockHeight * kTileWidth;
                if (left + kTileWidth <= width) visit(pixel, block, lane, kTileWidth);
                else visit(pixel, block, lane, width - left);
            }
    }
};

// The centres of the pixels of a tile's first block.
struct TileOrigin {
    Floats x, y;

    NR_FN TileOrigin(const Bin &bin, int tile) {
        for (int i = 0; i < kLanes; ++i) {
            x[i] = i % kTileWidth + 0.5f;
            y[i] = i / kTileWidth + 0.5f;
        }
        x += float(bin.x + tile % kTilesAcross * kTileWidth);
        y += float(bin.y + tile / kTilesAcross * kTileHeight);
    }
};

// One splat over one tile. Down a column of pixels log2(alpha) is a parabola.
struct TileFootprint {
    static constexpr float kLowestLog2Alpha = -100.f; // well within the range of a float
    // A splat whose Splat::c is above this cannot rise from kLowestLog2Alpha to kMinAlpha within a tile.
    static constexpr float kSteepest = -50.f / ((kTileHeight - kBlockHeight) * (kTileHeight - kBlockHeight));

    Splat<float> splat;
    Floats dx, first_dy;     // from the splat's centre to the first block's pixels
    Floats b_dx;             // Splat::b times dx
    Floats first_log2_alpha; // in the first block
    Floats slope;            // its derivative along y

    NR_FN TileFootprint(const Splat<float> &s, const TileOrigin &origin)
        : splat(s), dx(origin.x - s.x), first_dy(origin.y - s.y), b_dx(s.b * dx) {
        const Floats dy_factor = s.c * first_dy + b_dx;
        first_log2_alpha = dy_factor * first_dy + (s.a * dx * dx + s.log2_opacity);
        slope = s.c * first_dy + dy_factor;
    }

    // The offset along y from the splat's centre to a block's pixels.
    NR_FN Floats dy(int block) const { return block ? first_dy + float(block * kBlockHeight) : first_dy; }

    // log2 of alpha at a block's pixels, before any threshold.
    NR_FN Floats log2_alpha(int block) const {
        const Floats down = filled<Floats>(block * kBlockHeight);
        return block ? (filled<Floats>(splat.c) * down + slope) * down + first_log2_alpha : first_log2_alpha;
    }

    // Writes each block's alpha, with one exponential for each.
    NR_FN void exact_alphas(Floats *alphas) const {
#pragma GCC unroll 8
        for (int k = 0; k < kBlocks; ++k) alphas[k] = alpha_of(log2_alpha(k));
    }

    // The same by forward differencing, with two exponentials in all. From block to block alpha is multiplied by a
    // ratio, and the ratio by `decay`. It fails for a splat that is steep, or above kMaxAlpha.
    NR_FN void differenced_alphas(float decay, Floats *alphas) const {
        constexpr float kDown = kBlockHeight;
        // Where alpha starts as 0, the ratio may be anything. The last comparison turns a NaN into 0 too.
        Floats alpha = masked(first_log2_alpha > kLowestLog2Alpha, quick_exp2(first_log2_alpha));
        Floats ratio = quick_exp2((filled<Floats>(splat.c) * kDown + slope) * kDown);
#pragma GCC unroll 8
        for (int k = 0; k < kBlocks; ++k) {
            alphas[k] = masked(alpha >= kMinAlpha, alpha);
            alpha *= ratio;
            ratio *= decay;
        }
    }
};

// The next few of a bin's splats, copied to where the first-level cache keeps them.
class Batch {
  public:
    static constexpr int kSize = 256;

    // Copies up to kSize of the bin's splats, from entry `first` on, and finds the tiles that each overlaps.
    NR_APART void load(const BinnedImage &binned, const Bin &bin, int64_t first) {
        const int count = int(std::min<int64_t>(kSize, bin.end - first));
        const int32_t *indices = binned.indices + first;
        words_ = (count + 63) / 64;
        std::memset(overlap_bits_, 0, sizeof overlap_bits_);
        for (int i = 0; i < count; ++i) {
            splats_[i] = binned.splats[indices[i]];
            colors_[i] = binned.colors + int64_t(indices[i]) * binned.channels;
        }
        for (int i = count; i % kLanes; ++i) splats_[i] = {};
        int steep_count = 0;
        for (int i = 0; i < count; i += kLanes) {
            Floats fields[8]; // the six of Splat, then the box's two x limits and its two y limits
            read_quads([&](int lane) { return &splats_[i + lane].splat.x; }, fields);
            read_quads([&](int lane) { return &splats_[i + lane].splat.c; }, fields + 4);
            const Splat<Floats> splats{fields[0], fields[1], fields[2], fields[3], fields[4], fields[5]};
            mark_tiles(bin, i, splats, (Ints)fields[6], (Ints)fields[7]);
            const Ints is_smooth = (splats.c > TileFootprint::kSteepest) & (splats.log2_opacity < kLog2MaxAlpha);
            store(decays_ + i, masked(is_smooth, exp2(2.f * kBlockHeight * kBlockHeight * splats.c)));
            steep_count += __builtin_popcount(lane_bits(splats.c <= TileFootprint::kSteepest));
        }
        // An even mix of the two ways to find alphas would cost more in mispredictions than it saves.
        if (6 * steep_count > count) std::fill_n(decays_, count, 0.f);
    }

    // Whether any splat of the batch overlaps the tile.
    NR_FN bool overlaps(int tile) const {
        uint64_t joined = 0;
        for (uint64_t word : overlap_bits_[tile]) joined |= word;
        return joined;
    }

    // Calls visit(index in the batch) for the splats that overlap a tile, front to back.
    template <class Visit> NR_FN void for_each_splat(int tile, const Visit &visit) const {
        for (int word = 0, words = words_; word < words; ++word)
            for (uint64_t bits = overlap_bits_[tile][word]; bits; bits &= bits - 1)
                visit(64 * word + int64_t(__builtin_ctzll(bits)));
    }

    NR_FN const Splat<float> &splat(int64_t index) const { return splats_[index].splat; }
    NR_FN const float *color(int64_t index) const { return colors_[index]; }

    // Writes one splat's alpha in each block of a tile.
    NR_FN void find_alphas(int64_t index, const TileOrigin &origin, Floats *alphas) const {
        const TileFootprint footprint(splat(index), origin);
        if (decays_[index] > 0.f) footprint.differenced_alphas(decays_[index], alphas);
        else footprint.exact_alphas(alphas);
    }

  private:
    // Sets the overlap bits of kLanes splats, from `first` on. Over a rectangle, a Gaussian is highest on one of the
    // two sides that are nearest to its centre.
    NR_FN void mark_tiles(const Bin &bin, int first, const Splat<Floats> &s, Ints x_limits, Ints y_limits) {
        // A tile's extent along one axis, as offsets from each splat's centre.
        struct Span {
            Floats low, high;   // its first and last pixel
            Floats nearest;     // the offset between them that is nearest to 0
            Floats peak_across; // where alpha peaks along the other axis, at `nearest`
            unsigned in_box;    // a bit for each splat whose box overlaps it
        };
        const auto span = [](int start, int length, Floats centre, Floats slope, Ints box) {
            const Floats low = float(start) + 0.5f - centre;
            const Floats high = low + float(length - 1);
            const Floats nearest = lesser(at_least(low, 0.f), high);
            const Ints in_box = ((box & 0xffff) < start + length) & ((box >> 16 & 0xffff) > start);
            return Span{low, high, nearest, slope * nearest, lane_bits(in_box)};
        };
        const Floats x_slope = -0.5f * s.b / s.c;
        const Floats y_slope = -0.5f * s.b / s.a;
        Span columns[kTilesAcross];
        for (int i = 0; i < kTilesAcross; ++i)
            columns[i] = span(bin.x + i * kTileWidth, kTileWidth, s.x, x_slope, x_limits);
        for (int j = 0; j < kTilesDown; ++j) {
            const Span row = span(bin.y + j * kTileHeight, kTileHeight, s.y, y_slope, y_limits);
            for (int i = 0; i < kTilesAcross; ++i) {
                const Span &column = columns[i];
                const Floats highest =
                    greater(s.log2_alpha(column.nearest, lesser(greater(column.peak_across, row.low), row.high)),
                            s.log2_alpha(lesser(greater(row.peak_across, column.low), column.high), row.nearest));
                const uint64_t bits = lane_bits(highest >= kLog2MinAlpha - 0.01f) & column.in_box & row.in_box;
                overlap_bits_[j * kTilesAcross + i][first / 64] |= bits << first % 64;
            }
        }
    }

    BoxedSplat splats_[kSize];
    const float *colors_[kSize];
    float decays_[kSize];                       // for differenced_alphas, or 0 where that is not to be used
    uint64_t overlap_bits_[kTiles][kSize / 64]; // a bit for each splat
    int words_;                                 // how many words of each tile's bits are in use
};

} // namespace nr
