// A whole image of an octree whose leaves are interpolated. It is rasterized brick by brick, from front to back.
//
// The packets of pixels that a brick covers, and that are not yet opaque, find their samples in it. If there are any,
// the brick's SH are evaluated once, from the eye towards each vertex, and the samples interpolate four numbers. The
// twin takes SH along the ray itself, which differs by a leaf's angle at most.
#include "parallel.h"

#include <array>

#include "octree_camera.h"
#include "sh_functions.h"
#include "smooth_octree.h"

using namespace nr;

namespace {

constexpr int kBlock = 96; // the side, in pixels, of the part of the image that one task draws
constexpr int kBlockColumns = kBlock / kPacketWidth;
constexpr int kBlockRows = kBlock / kPacketHeight;
constexpr int kQueueLength = 96; // in steps of a packet
constexpr int kPrefetchesPerStep = 2;
constexpr float kLog2E = 1.44269504f;

NR_FN Ints to_ints(Floats a) { return __builtin_convertvector(a, Ints); }
NR_FN Floats to_floats(Ints a) { return __builtin_convertvector(a, Floats); }

// For each set of eight lanes, the numbers of those that are in it.
constexpr std::array<std::array<uint16_t, 8>, 256> kLanesOfMask = [] {
    std::array<std::array<uint16_t, 8>, 256> table{};
    for (int mask = 0; mask < 256; ++mask)
        for (int lane = 0, count = 0; lane < 8; ++lane)
            if (mask >> lane & 1) table[mask][count++] = uint16_t(lane);
    return table;
}();

// What all threads read of one frame.
struct Frame {
    Bricks bricks;
    const int32_t *places; // [bricks, 3]: where each is in the grid
    Octree tree;
    PinholeCamera camera;
    OctreeImages images;
    float stop;

    // The eye's position in the lattice.
    NR_FN float eye(int axis) const {
        return camera.pose[axis][3] * bricks.to_lattice[axis] + bricks.to_lattice[3 + axis];
    }

    NR_FN uint64_t solid_cells(int brick) const {
        return uint32_t(bricks.solid[2 * brick]) | uint64_t(uint32_t(bricks.solid[2 * brick + 1])) << 32;
    }
};

// A brick as the camera sees it.
struct BrickInView {
    uint64_t order; // a ray meets bricks in the order of this number
    int32_t brick;
    int32_t pixels[2][2];    // along x and y: the first pixel that it may cover, and the one after the last
    uint8_t low[3], high[3]; // the box around its solid cells
};

// Moves bit k of a number of 16 bits to bit 3 k.
NR_FN uint64_t spread_bits(uint64_t number) {
    number = (number | number << 16) & 0xff0000ff;
    number = (number | number << 8) & 0xf00f00f00f;
    number = (number | number << 4) & 0xc30c30c30c3;
    return (number | number << 2) & 0x249249249249;
}

// Projects bricks into the image.
struct Projector {
    const Frame &frame;
    float to_camera[3][3]; // from an offset in the lattice to right, down and ahead

    explicit Projector(const Frame &frame) : frame(frame) {
        // The inverse of the camera's axes, which need not be exactly a rotation.
        const Vec3<float> right = frame.camera.column(0);
        const Vec3<float> up = frame.camera.column(1);
        const Vec3<float> back = frame.camera.column(2);
        const Vec3<float> rows[3] = {cross(up, back), cross(right, back), cross(up, right)};
        const float volume = dot(right, rows[0]);
        for (int k = 0; k < 3; ++k) {
            const float row[3] = {rows[k].x, rows[k].y, rows[k].z};
            for (int axis = 0; axis < 3; ++axis)
                to_camera[k][axis] = row[axis] / (volume * frame.bricks.to_lattice[axis]);
        }
    }

    // Fills `seen`, and returns whether the brick may cover any pixel.
    NR_FN bool project(int brick, BrickInView &seen) const {
        constexpr uint64_t kFirstLayer[3] = {0xffff, 0x000f000f000f000f, 0x1111111111111111};
        constexpr int kLayerShift[3] = {16, 4, 1};
        const uint64_t solid = frame.solid_cells(brick);
        float centre[3] = {};
        float reach[3] = {};
        seen.brick = brick;
        seen.order = 0;
        for (int axis = 0; axis < 3; ++axis) {
            unsigned layers = 0;
            for (int k = 0; k < kBrickCells; ++k)
                layers |= unsigned((solid >> k * kLayerShift[axis] & kFirstLayer[axis]) != 0) << k;
            seen.low[axis] = uint8_t(__builtin_ctz(layers));
            seen.high[axis] = uint8_t(highest_bit(layers) + 1);
            const int place = frame.places[3 * brick + axis];
            const float middle = kBrickCells * place + 0.5f * (seen.low[axis] + seen.high[axis]) - frame.eye(axis);
            for (int k = 0; k < 3; ++k) {
                centre[k] += to_camera[k][axis] * middle;
                reach[k] += magnitude(to_camera[k][axis]) * 0.5f * (seen.high[axis] - seen.low[axis]);
            }
            // Along a ray, the distance from the eye's brick never falls on any axis, and so neither does its Z order.
            const int eye_place = int(clamped(frame.eye(axis) / kBrickCells, 0.f, float(frame.bricks.size[axis])));
            seen.order = seen.order << 1 | spread_bits(std::abs(place - eye_place));
        }
        if (!(centre[2] + reach[2] > 0.f)) return false;

        const float at_front = 1.f / at_least(centre[2] - reach[2], 1e-12f);
        const float at_back = 1.f / (centre[2] + reach[2]);
        const float focal[2] = {frame.camera.fx, frame.camera.fy};
        const float principal[2] = {frame.camera.cx, frame.camera.cy};
        const int size[2] = {frame.images.width, frame.images.height};
        for (int k = 0; k < 2; ++k) {
            const float low = lesser((centre[k] - reach[k]) * at_front, (centre[k] - reach[k]) * at_back);
            const float high = greater((centre[k] + reach[k]) * at_front, (centre[k] + reach[k]) * at_back);
            // A pixel's ray goes through its centre. The margin of 0.05 is for rounding.
            seen.pixels[k][0] = int(clamped(low * focal[k] + principal[k] + 0.45f, 0.f, float(size[k])));
            seen.pixels[k][1] = int(clamped(high * focal[k] + principal[k] + 0.55f, 0.f, float(size[k])));
        }
        return seen.pixels[0][0] < seen.pixels[0][1] && seen.pixels[1][0] < seen.pixels[1][1];
    }
};

// One brick, with three logits and a log density at each vertex.
template <int Functions> struct ShadedBrick {
    Quad values[kVerticesPerBrick];
    int32_t present[kVerticesPerBrick + kLanes]; // the vertices that are leaves
    const int32_t *leaves;
    int count, prefetched;
    bool is_shaded;

    // Lists the brick's vertices.
    NR_FN void start(const Frame &frame, int brick) {
        leaves = frame.bricks.vertices + int64_t(brick) * kVerticesPerBrick;
        int found = 0;
        for (int vertex = 0; vertex < kVerticesPerBrick; ++vertex) {
            present[found] = vertex;
            found += leaves[vertex] >= 0;
        }
        std::fill_n(present + found, kLanes, present[0]); // spare lanes repeat the first vertex
        count = found;
        prefetched = 0;
        is_shaded = false;
    }

    // Starts to fetch some more leaves. Spreading this over the search for samples hides the wait for memory.
    NR_FN void prefetch(const Octree &tree, int more) {
        for (const int end = std::min(prefetched + more, count); prefetched < end; ++prefetched) {
            const float *row = tree.row(leaves[present[prefetched]]);
            for (int k = 0; k < 3 * Functions; k += 16) __builtin_prefetch(row + k);
            __builtin_prefetch(row + tree.width() - 1);
        }
    }

    NR_APART void shade(const Frame &frame, int brick) {
        const Octree tree = frame.tree;
        float first_vertex[3], cell_size[3];
        for (int axis = 0; axis < 3; ++axis) {
            first_vertex[axis] = kBrickCells * frame.places[3 * brick + axis] - frame.eye(axis);
            cell_size[axis] = 1.f / frame.bricks.to_lattice[axis];
        }
        prefetch(tree, 2 * kLanes - prefetched);
        for (int first = 0; first < count; first += kLanes) {
            prefetch(tree, kLanes);
            Ints vertex;
            std::memcpy(&vertex, present + first, sizeof vertex);
            const Floats number = to_floats(vertex);
            const Floats x = truncated((number + 0.5f) * (1.f / (kBrickVertices * kBrickVertices)));
            const Floats line = truncated((number + 0.5f) * (1.f / kBrickVertices));
            const Floats y = line - x * float(kBrickVertices);
            const Floats z = number - line * float(kBrickVertices);
            const Vec3<Floats> from_eye{(x + first_vertex[0]) * cell_size[0], (y + first_vertex[1]) * cell_size[1],
                                        (z + first_vertex[2]) * cell_size[2]};
            Floats basis[kMaxSh];
            sh_basis(direction_of(from_eye).unit, Functions, basis);

            const float *rows[kLanes];
            for (int i = 0; i < kLanes; ++i) rows[i] = tree.row(leaves[present[first + i]]);
            Floats reduced[4];
            if (tree.functions == Functions) reduce(rows, std::integral_constant<int, Functions>(), basis, reduced);
            else reduce(rows, tree.functions, basis, reduced);
            for_each_quad(reduced, [&](int i, Quad quad) { values[present[first + i]] = quad; });
        }
        is_shaded = true;
    }

    // Writes the three logits and the log density of a leaf in each lane to `out` [4].
    template <class Count>
    static NR_FN void reduce(const float *const *rows, Count stored_functions, const Floats *basis, Floats *out) {
        const int stored = stored_functions;
        const int width = 3 * stored + 1;
        Floats columns[3 * kMaxSh + 1];
#pragma GCC unroll 8
        for (int next = 0; next < width; next += 4) {
            const int k = std::min(next, width - 4);
            read_quads([&](int i) { return rows[i] + k; }, columns + k);
        }
        for (int c = 0; c < 3; ++c) {
            out[c] = Floats{};
#pragma GCC unroll 25
            for (int k = 0; k < Functions; ++k) out[c] += columns[c * stored + k] * basis[k];
        }
        out[3] = columns[3 * stored];
    }

    // Trilinear interpolation in the cell whose first vertex is `vertex`.
    NR_FN Quad at(int vertex, float x, float y, float z) const {
        const Quad *first = values + vertex;
#if NR_LANES >= 8
        const auto pair = [&](int corner) { // two vertices that are neighbours along z
            return _mm256_loadu_ps(reinterpret_cast<const float *>(first + corner_offset(corner)));
        };
        const __m256 low = pair(0) + (pair(4) - pair(0)) * x;
        const __m256 high = pair(2) + (pair(6) - pair(2)) * x;
        const __m256 edge = low + (high - low) * y;
        const Quad near = _mm256_castps256_ps128(edge);
        const Quad far = _mm256_extractf128_ps(edge, 1);
#else
        Quad face[4];
        for (int k = 0; k < 4; ++k)
            face[k] = first[corner_offset(k)] + (first[corner_offset(k + 4)] - first[corner_offset(k)]) * x;
        const Quad near = face[0] + (face[2] - face[0]) * y;
        const Quad far = face[1] + (face[3] - face[1]) * y;
#endif
        return near + (far - near) * z;
    }
};

// The rays of a few neighbouring pixels, one in each lane.
struct Packet {
    Floats speed[3], inverse_speed[3]; // in the lattice, with time in steps
    Floats inverse_length;             // of `packet_rays`
    PacketSums sums;
};

enum class PacketState : uint8_t { kUntouched, kOpen, kOpaque };

// The steps of packets through one brick, which wait to be interpolated and composited.
struct StepQueue {
    int count = 0;
    int32_t packets[kQueueLength];
    Ints in_solid[kQueueLength]; // the lanes that have a sample
    Ints vertices[kQueueLength]; // the first vertex of each lane's cell
    Floats fractions[3][kQueueLength];
    Floats times[kQueueLength];
    Quad blends[kQueueLength * kLanes] = {};
    int sample_count = 0;
    uint16_t samples[kQueueLength * kLanes + 8]; // step x kLanes + lane, of the lanes that have one

    // Keeps the step that has been written at `count`, if any lane has a sample.
    NR_FN void push(int packet, Ints has_sample) {
        typedef uint16_t Lanes __attribute__((vector_size(16), aligned(2)));
        const unsigned bits = lane_bits(has_sample);
        packets[count] = packet;
        in_solid[count] = has_sample;
        for (int first = 0; first < kLanes; first += 8) {
            const unsigned eight = bits >> first & 255;
            *reinterpret_cast<Lanes *>(samples + sample_count) =
                *reinterpret_cast<const Lanes *>(kLanesOfMask[eight].data()) + uint16_t(count * kLanes + first);
            sample_count += __builtin_popcount(eight);
        }
        count += bits != 0;
    }
};

// Draws one block of the image.
template <int Functions> struct Block {
    const Frame &frame;
    int left, top;
    Packet *packets; // [kBlockRows, kBlockColumns]
    PacketState states[kBlockRows * kBlockColumns] = {};
    StepQueue queue;
    ShadedBrick<Functions> shaded;

    Block(const Frame &frame, int left, int top, Packet *packets)
        : frame(frame), left(left), top(top), packets(packets) {}

    // Composites one brick behind those that came before.
    NR_APART void draw(const BrickInView &seen) {
        const int first_column = std::max(seen.pixels[0][0] - left, 0) / kPacketWidth;
        const int last_column = std::min(seen.pixels[0][1] - left - 1, kBlock - 1) / kPacketWidth;
        const int first_row = std::max(seen.pixels[1][0] - top, 0) / kPacketHeight;
        const int last_row = std::min(seen.pixels[1][1] - top - 1, kBlock - 1) / kPacketHeight;
        // Positions relative to the eye. Bricks that share a face get the same time for it, so each sample is in one.
        float corner[3], low[3], high[3];
        for (int axis = 0; axis < 3; ++axis) {
            const int first = kBrickCells * frame.places[3 * seen.brick + axis];
            corner[axis] = float(first) - frame.eye(axis);
            low[axis] = float(first + seen.low[axis]) - frame.eye(axis);
            high[axis] = float(first + seen.high[axis]) - frame.eye(axis);
        }
        const int32_t *solid = frame.bricks.solid + 2 * seen.brick;
        const Ints words[2] = {Ints{} + solid[0], Ints{} + solid[1]};
        bool is_started = false;

        for (int row = first_row; row <= last_row; ++row)
            for (int index = row * kBlockColumns + first_column; index <= row * kBlockColumns + last_column; ++index) {
                if (states[index] == PacketState::kOpaque) continue;
                if (states[index] == PacketState::kUntouched) open(index);
                const Packet &packet = packets[index];
                Floats enter{};
                Floats exit = masked(packet.sums.transmittance > frame.stop, filled<Floats>(kMaxSteps));
                for (int axis = 0; axis < 3; ++axis) {
                    const Floats to_low = low[axis] * packet.inverse_speed[axis];
                    const Floats to_high = high[axis] * packet.inverse_speed[axis];
                    enter = greater(lesser(to_low, to_high), enter);
                    exit = lesser(greater(to_low, to_high), exit);
                }
                const Floats whole = truncated(at_most(enter, kMaxSteps));
                for (Floats time = whole + masked(whole < enter, filled<Floats>(1.f)); any(time < exit); time += 1.f) {
                    queue.push(index, locate(packet, time, corner, words) & (time < exit));
                    if (!is_started) {
                        if (!queue.count) continue;
                        shaded.start(frame, seen.brick);
                        is_started = true;
                    }
                    shaded.prefetch(frame.tree, kPrefetchesPerStep);
                    if (queue.count == kQueueLength) composite_queue(seen.brick);
                }
            }
        if (queue.count) composite_queue(seen.brick);
    }

    // Writes the packet's place in the brick at `time` to the queue's next step. Returns the lanes in solid cells.
    NR_FN Ints locate(const Packet &packet, Floats time, const float *corner, const Ints *words) {
        Floats cell[3];
        for (int axis = 0; axis < 3; ++axis) {
            const Floats position = time * packet.speed[axis] - corner[axis];
            cell[axis] = truncated(clamped(position, 0.f, kBrickCells - 0.5f));
            queue.fractions[axis][queue.count] = position - cell[axis];
        }
        queue.times[queue.count] = time;
        queue.vertices[queue.count] =
            to_ints((cell[0] * float(kBrickVertices) + cell[1]) * float(kBrickVertices) + cell[2]);
        const Ints bit = to_ints((cell[0] * float(kBrickCells) + cell[1]) * float(kBrickCells) + cell[2]);
        return ((bit < 32 ? words[0] : words[1]) >> (bit & 31) & 1) != 0;
    }

    // Interpolates the queued samples, adds them to their packets, and empties the queue.
    NR_APART void composite_queue(int brick) {
        if (!shaded.is_shaded) shaded.shade(frame, brick);
        const int32_t *vertices = reinterpret_cast<const int32_t *>(queue.vertices);
        const auto fraction = [&](int axis, int i) {
            return reinterpret_cast<const float *>(queue.fractions[axis])[i];
        };
        for (int k = 0, end = queue.sample_count; k < end; ++k) {
            const int i = queue.samples[k];
            queue.blends[i] = shaded.at(vertices[i], fraction(0, i), fraction(1, i), fraction(2, i));
        }

        // Two short loops overlap their rounds better than one long one does.
        const int count = queue.count;
        const float step = frame.bricks.step;
        const float stop = frame.stop;
        Floats logits[kQueueLength][4];
        Floats alphas[kQueueLength];
        for (int k = 0; k < count; ++k) {
            read_quads([&](int i) { return reinterpret_cast<const float *>(queue.blends + k * kLanes + i); },
                       logits[k]);
            const Floats density = quick_exp2(clamped(logits[k][3], -80.f, kMaxLogDensity) * kLog2E);
            const Floats optical_depth = masked(queue.in_solid[k], clamped(density * step - kFaintest, 0.f, 80.f));
            alphas[k] = 1.f - quick_exp2(optical_depth * -kLog2E);
        }
        for (int k = 0; k < count; ++k) {
            PacketSums &sums = packets[queue.packets[k]].sums;
            const Floats weight = masked(sums.transmittance > stop, sums.transmittance * alphas[k]);
            sums.transmittance -= weight;
            sums.depth += weight * queue.times[k] * step;
            for (int c = 0; c < 3; ++c)
                sums.colour[c] += weight / (1.f + quick_exp2(clamped(logits[k][c] * -kLog2E, -100.f, 100.f)));
            states[queue.packets[k]] = any(sums.transmittance > stop) ? PacketState::kOpen : PacketState::kOpaque;
        }
        queue.count = 0;
        queue.sample_count = 0;
    }

    NR_APART void open(int index) {
        const Direction<Floats> rays = frame.camera.packet_rays(left + index % kBlockColumns * kPacketWidth,
                                                                top + index / kBlockColumns * kPacketHeight);
        const Floats direction[3] = {rays.unit.x, rays.unit.y, rays.unit.z};
        Packet &packet = packets[index];
        for (int axis = 0; axis < 3; ++axis) {
            const Floats speed = direction[axis] * frame.bricks.to_lattice[axis] * frame.bricks.step;
            packet.speed[axis] = speed;
            packet.inverse_speed[axis] = 1.f / select_lanes(magnitude(speed) > 1e-20f, speed, filled<Floats>(1e-20f));
        }
        packet.inverse_length = rays.inverse_length;
        packet.sums = {};
        states[index] = PacketState::kOpen;
    }

    // Writes the block's pixels.
    NR_APART void write() const {
        const OctreeImages &images = frame.images;
        const int right = std::min(images.width, left + kBlock);
        const int bottom = std::min(images.height, top + kBlock);
        for (int y = top; y < bottom; y += kPacketHeight) {
            for (int line = y; line < std::min(bottom, y + kPacketHeight); ++line)
                images.clear(left, line, right - left);
            int index = (y - top) / kPacketHeight * kBlockColumns;
            for (int x = left; x < right; x += kPacketWidth, ++index)
                if (states[index] != PacketState::kUntouched)
                    images.write(x, y, packets[index].sums, packets[index].inverse_length, frame.stop);
        }
    }
};

} // namespace

// Renders a camera's image over black.
//   In:  the tree and stop, as for nr_smooth_octree; places [brick_count, 3], each brick's position in the grid;
//        camera, a PinholeCamera. Every brick has a solid cell.
//   Out: the members of OctreeImages.
NR_API void nr_smooth_octree_picture(const int32_t *grid, int x, int y, int z, const int32_t *vertices,
                                     const int32_t *solid, const float *to_lattice, float step, const float *leaves,
                                     int functions, int used_functions, int brick_count, const int32_t *places,
                                     const float *camera, int width, int height, float stop, float *rgb, float *linear,
                                     float *alphas, float *depths) {
    const Frame frame{
        {grid, {x, y, z}, vertices, solid, to_lattice, step}, places,
        {nullptr, leaves, functions, used_functions},         *reinterpret_cast<const PinholeCamera *>(camera),
        {width, height, rgb, linear, alphas, depths},         stop};
    const int columns = (width + kBlock - 1) / kBlock;
    const int rows = (height + kBlock - 1) / kBlock;
    std::vector<std::vector<BrickInView>> bins(size_t(columns) * rows);
    const Projector projector(frame);
    for (int brick = 0; brick < brick_count; ++brick) {
        BrickInView seen;
        if (!projector.project(brick, seen)) continue;
        for (int row = seen.pixels[1][0] / kBlock; row * kBlock < seen.pixels[1][1]; ++row)
            for (int column = seen.pixels[0][0] / kBlock; column * kBlock < seen.pixels[0][1]; ++column)
                bins[size_t(row) * columns + column].push_back(seen);
    }

    with_functions(used_functions, [&](auto used) {
        if constexpr (decltype(used)::value > 0)
            parallel_for(int64_t(bins.size()), [&](int64_t task) {
                std::vector<BrickInView> &bin = bins[task];
                std::sort(bin.begin(), bin.end(), [](const auto &a, const auto &b) { return a.order < b.order; });
                static thread_local std::vector<Packet> packets;
                Block<decltype(used)::value> block(frame, int(task % columns) * kBlock, int(task / columns) * kBlock,
                                                   ensure_size(packets, kBlockRows * kBlockColumns));
                for (const BrickInView &seen : bin) block.draw(seen);
                block.write();
            });
    });
}
