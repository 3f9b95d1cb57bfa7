// A bin cut into tiles of a few vectors, and which of its splats reach each.
//
// A tile's pixels stay in registers while its splats go by, and every splat costs the same, so nothing is
// mispredicted. That is worth more than the pixels that a tighter outline would save.
#pragma once

#include "bins.h"

namespace nr {

// A block is one vector of pixels, and a tile is a column of blocks.
constexpr int kTileWidth = kLanes < 8 ? kLanes : 8, kBlockHeight = kLanes / kTileWidth, kBlocks = kLanes < 8 ? 8 : 4;
constexpr int kTileHeight = kBlocks * kBlockHeight;
constexpr int kTilesAcross = kBin / kTileWidth, kTilesDown = kBin / kTileHeight, kTiles = kTilesAcross * kTilesDown;

struct Frame {
    const BoxedSplat *splats;
    const int64_t *starts;
    const int32_t *indices;
    const float *colors;
    int channels, width, height;

    NR_FN int64_t bins() const { return bins_along(width) * bins_along(height); }

    NR_FN void prefetch(int64_t first, int count, int channels) const {
        for (int64_t entry = first, end = std::min(first + count, starts[bins()]); entry < end; ++entry) {
            __builtin_prefetch(splats + indices[entry], 0, 2);
            __builtin_prefetch(colors + int64_t(indices[entry]) * channels, 0, 2);
        }
    }
};

struct Bin {
    int x, y, width, height;
    int64_t begin, end;

    Bin(const Frame &frame, int64_t index)
        : x(int(index % bins_along(frame.width)) * kBin), y(int(index / bins_along(frame.width)) * kBin),
          width(std::min(kBin, frame.width - x)), height(std::min(kBin, frame.height - y)), begin(frame.starts[index]),
          end(frame.starts[index + 1]) {}

    // For each row of each tile, calls visit(first pixel of the image, block of the bin, first lane, pixels).
    // In a whole row their number is a constant, so that the caller's loop becomes a few shuffles.
    template <class Visit> NR_FN void for_each_row(const Frame &frame, const Visit &visit) const {
        for (int row = 0; row < height; ++row)
            for (int left = 0; left < width; left += kTileWidth) {
                const int tile = row / kTileHeight * kTilesAcross + left / kTileWidth;
                const int block = tile * kBlocks + row % kTileHeight / kBlockHeight;
                const int64_t pixel = int64_t(y + row) * frame.width + x + left;
                if (left + kTileWidth <= width) visit(pixel, block, row % kBlockHeight * kTileWidth, kTileWidth);
                else visit(pixel, block, row % kBlockHeight * kTileWidth, width - left);
            }
    }
};

// One splat over one tile.
struct Footprint {
    Splat<float> splat;
    Floats dx, first_dy, linear, first, slope; // `first` is log2 of the first block's alpha; `slope`, its rise along y

    NR_FN Footprint(const Splat<float> &s, Floats tile_x, Floats tile_y)
        : splat(s), dx(tile_x - s.x), first_dy(tile_y - s.y), linear(s.b * dx) {
        const Floats half_way = s.c * first_dy + linear;
        first = half_way * first_dy + (s.a * dx * dx + s.log2_opacity), slope = s.c * first_dy + half_way;
    }

    NR_FN Floats dy(int block) const { return block ? first_dy + float(block * kBlockHeight) : first_dy; }
    NR_FN Floats log2_alpha(int block) const {
        const Floats down = filled<Floats>(block * kBlockHeight);
        return block ? (filled<Floats>(splat.c) * down + slope) * down + first : first;
    }
};

// The next few of a bin's splats, copied to where the first-level cache keeps them.
class Batch {
  public:
    static constexpr int kSize = 256;

    NR_FN void load(const Frame &frame, const Bin &bin, int64_t first, int channels) {
        const int count = int(std::min<int64_t>(kSize, bin.end - first));
        const int32_t *indices = frame.indices + first;
        static thread_local std::vector<float> color_memory;
        colors_ = grown(color_memory, kSize * channels);
        words_ = (count + 63) / 64;
        std::memset(reach_, 0, sizeof reach_);
        for (int i = 0; i < count; ++i) {
            splats_[i] = frame.splats[indices[i]];
            for (int c = 0; c < channels; ++c)
                colors_[i * channels + c] = frame.colors[int64_t(indices[i]) * channels + c];
        }
        for (int i = count; i % kLanes; ++i) splats_[i] = {};
        for (int i = 0; i < count; i += kLanes) mark_tiles(bin, i);
    }

    NR_FN bool reaches(int tile) const {
        uint64_t joined = 0;
        for (uint64_t word : reach_[tile]) joined |= word;
        return joined;
    }

    // Calls visit(place in the batch, footprint, colour) for the splats that reach a tile, front to back.
    template <class Visit> NR_FN void for_each_splat(const Bin &bin, int tile, int channels, const Visit &visit) const {
        Floats x, y;
        for (int i = 0; i < kLanes; ++i) x[i] = i % kTileWidth + 0.5f, y[i] = i / kTileWidth + 0.5f;
        x += float(bin.x + tile % kTilesAcross * kTileWidth), y += float(bin.y + tile / kTilesAcross * kTileHeight);
        const float *const colors = colors_;
        for (int word = 0; word < words_; ++word)
            for (uint64_t left = reach_[tile][word]; left; left &= left - 1) {
                const int64_t i = 64 * word + __builtin_ctzll(left);
                visit(i, Footprint(splats_[i].splat, x, y), colors + i * channels);
            }
    }

  private:
    // Over a rectangle, a Gaussian is highest on one of the two sides that are nearest to its centre.
    NR_FN void mark_tiles(const Bin &bin, int first) {
        Floats v[8];
        read_quads([&](int i) { return &splats_[first + i].splat.x; }, v);
        read_quads([&](int i) { return &splats_[first + i].splat.c; }, v + 4);
        const Splat<Floats> s{v[0], v[1], v[2], v[3], v[4], v[5]};
        struct Span {
            Floats low, high, nearest, crest; // `crest` is where alpha peaks along the other axis, at `nearest`
            unsigned in_box;
        };
        const auto span = [](int start, int length, Floats centre, Floats slope, Ints box) {
            const Floats low = float(start) + 0.5f - centre, high = low + float(length - 1);
            const Floats nearest = lesser(at_least(low, 0.f), high);
            const Ints in_box = ((box & 0xffff) < start + length) & ((box >> 16 & 0xffff) > start);
            return Span{low, high, nearest, slope * nearest, lane_bits(in_box)};
        };
        const Floats x_slope = -0.5f * s.b / s.c, y_slope = -0.5f * s.b / s.a;
        Span columns[kTilesAcross];
        for (int i = 0; i < kTilesAcross; ++i)
            columns[i] = span(bin.x + i * kTileWidth, kTileWidth, s.x, x_slope, (Ints)v[6]);
        for (int j = 0; j < kTilesDown; ++j) {
            const Span row = span(bin.y + j * kTileHeight, kTileHeight, s.y, y_slope, (Ints)v[7]);
            for (int i = 0; i < kTilesAcross; ++i) {
                const Span &column = columns[i];
                const Floats highest =
                    greater(s.log2_alpha(column.nearest, lesser(greater(column.crest, row.low), row.high)),
                            s.log2_alpha(lesser(greater(row.crest, column.low), column.high), row.nearest));
                const uint64_t bits = lane_bits(highest >= kLog2MinAlpha - 0.01f) & column.in_box & row.in_box;
                reach_[j * kTilesAcross + i][first / 64] |= bits << first % 64;
            }
        }
    }

    BoxedSplat splats_[kSize];
    uint64_t reach_[kTiles][kSize / 64]; // a bit for each splat
    int words_;
    float *colors_;
};

} // namespace nr
