// A whole image of an octree whose leaves are interpolated. Three things make it quick:
//   - The bricks are first projected to the screen, so a ray starts at the nearest one that it may meet.
//   - A brick's SH are evaluated once, from the eye towards each vertex, when a ray first enters it. Samples then
//     interpolate four numbers. The twin uses the ray's own direction, which differs by a voxel's angle at most.
//   - A few neighbouring pixels march together, one in each lane.
#include "parallel.h"

#include "octree_camera.h"
#include "smooth_octree.h"

using namespace nr;

namespace {

constexpr int kTile = 8;          // the side, in pixels, of the tiles that have a range of depths
constexpr int kTilesPerTask = 8;  // along each side
constexpr int kCachedBricks = 4096;
constexpr int kStepsPerRound = 4;
constexpr float kLog2E = 1.44269504f;

NR_FN Ints to_ints(Floats a) { return __builtin_convertvector(a, Ints); }
NR_FN Floats to_floats(Ints a) { return __builtin_convertvector(a, Floats); }

// The smallest whole number that is not less than `a`, for `a` from 0 to kMaxSteps.
NR_FN Floats rounded_up(Floats a) {
    const Floats whole = truncated(a);
    return whole + masked(whole < a, filled<Floats>(1.f));
}

NR_FN Ints gather_ints(const int32_t *table, Ints indices) {
    Ints values;
#pragma GCC unroll 16
    for (int i = 0; i < kLanes; ++i) values[i] = table[indices[i]];
    return values;
}

// The distances from the eye between which a tile's rays can meet a brick.
struct DepthRange {
    float near = 1e30f;
    float far = 0.f;
};

// What all threads read of one frame.
struct Frame {
    Bricks bricks;
    const int32_t *places; // [bricks, 3]: where each is in the grid
    Octree tree;
    PinholeCamera camera;
    float stop;
    int64_t number; // tells this frame's shaded bricks from an earlier one's

    // A position in the lattice along one axis, as an offset from the eye in the world frame.
    template <class T> NR_FN T from_eye(T position, int axis) const {
        return (position - bricks.to_lattice[3 + axis]) * (1.f / bricks.to_lattice[axis]) - camera.pose[axis][3];
    }
};

// The range of each of columns x rows tiles, from the bounding spheres of the bricks.
std::vector<DepthRange> depth_ranges(const Frame &frame, int brick_count, int columns, int rows) {
    std::vector<DepthRange> ranges(size_t(columns) * rows);
    const PinholeCamera &camera = frame.camera;
    const float *scale = frame.bricks.to_lattice;
    const Vec3<float> cell{1.f / scale[0], 1.f / scale[1], 1.f / scale[2]};
    const float radius = 0.5f * kBrickCells * sqrtf(dot(cell, cell));
    // The rows of the inverse of the camera's axes, which need not be exactly a rotation.
    const float inverse_volume = 1.f / dot(camera.column(0), cross(camera.column(1), camera.column(2)));
    const Vec3<float> to_right = cross(camera.column(1), camera.column(2)) * inverse_volume;
    const Vec3<float> to_down = cross(camera.column(0), camera.column(2)) * inverse_volume;
    const Vec3<float> to_ahead = cross(camera.column(1), camera.column(0)) * inverse_volume;
    const auto half_extent = [&](Vec3<float> row) {
        return 0.5f * kBrickCells * (magnitude(row.x) * cell.x + magnitude(row.y) * cell.y + magnitude(row.z) * cell.z);
    };
    const float half[3] = {half_extent(to_right), half_extent(to_down), half_extent(to_ahead)};

    for (int brick = 0; brick < brick_count; ++brick) {
        const auto centre_along = [&](int axis) {
            return frame.from_eye(kBrickCells * (float(frame.places[3 * brick + axis]) + 0.5f), axis);
        };
        const Vec3<float> centre{centre_along(0), centre_along(1), centre_along(2)};
        const float ahead = dot(centre, to_ahead);
        if (ahead < -half[2]) continue;
        const float at_front = 1.f / at_least(ahead - half[2], 1e-12f);
        const float at_back = 1.f / at_least(ahead + half[2], 1e-12f);
        // The first tile that the brick may cover, and the one after its last.
        const auto span = [&](float middle, float reach, float focal, float principal, int count, int *out) {
            const float low = lesser((middle - reach) * at_front, (middle - reach) * at_back);
            const float high = greater((middle + reach) * at_front, (middle + reach) * at_back);
            out[0] = int(clamped((low * focal + principal) / kTile, 0.f, float(count)));
            out[1] = int(clamped((high * focal + principal) / kTile + 1.f, 0.f, float(count)));
        };
        int across[2], down[2];
        span(dot(centre, to_right), half[0], camera.fx, camera.cx, columns, across);
        span(dot(centre, to_down), half[1], camera.fy, camera.cy, rows, down);
        const float distance = sqrtf(dot(centre, centre));
        for (int row = down[0]; row < down[1]; ++row)
            for (int column = across[0]; column < across[1]; ++column) {
                DepthRange &range = ranges[size_t(row) * columns + column];
                range.near = lesser(distance - radius, range.near);
                range.far = greater(distance + radius, range.far);
            }
    }
    return ranges;
}

// One thread's bricks, with three logits and a log density at each vertex. A brick's place is its index's lowest bits.
struct ShadedBricks {
    int64_t frame_number = -1;
    int32_t held[kCachedBricks];
    std::vector<float> values = std::vector<float>(kCachedBricks * kVerticesPerBrick * 4);

    void start(const Frame &frame) {
        if (frame_number != frame.number) std::fill_n(held, kCachedBricks, -1);
        frame_number = frame.number;
    }

    // The brick's vertices, which stay valid until the next call.
    NR_FN const Quad *get(const Frame &frame, int brick) {
        const int slot = brick & (kCachedBricks - 1);
        Quad *vertices = reinterpret_cast<Quad *>(values.data()) + slot * kVerticesPerBrick;
        if (__builtin_expect(held[slot] != brick, 0)) {
            held[slot] = brick;
            shade(frame, brick, vertices);
        }
        return vertices;
    }

    __attribute__((noinline)) static void shade(const Frame &frame, int brick, Quad *out) {
        const Octree &tree = frame.tree;
        const int32_t *leaves = frame.bricks.vertices + int64_t(brick) * kVerticesPerBrick;
        int32_t present[kVerticesPerBrick + kLanes];
        int count = 0;
        for (int vertex = 0; vertex < kVerticesPerBrick; ++vertex) {
            present[count] = vertex;
            count += leaves[vertex] >= 0;
        }
        std::fill_n(present + count, kLanes, present[0]); // spare lanes repeat the first vertex
        for (int i = 0; i < count; ++i) {
            const float *row = tree.row(leaves[present[i]]);
            for (int k = 0; k < tree.width() - 1; k += 16) __builtin_prefetch(row + k);
            __builtin_prefetch(row + tree.width() - 1);
        }
        const int32_t *place = frame.places + 3 * int64_t(brick);
        for (int first = 0; first < count; first += kLanes) {
            Ints vertex;
            std::memcpy(&vertex, present + first, sizeof vertex);
            const Floats number = to_floats(vertex) + 0.5f;
            const Floats x = truncated(number * (1.f / (kBrickVertices * kBrickVertices)));
            const Floats line = truncated(number * (1.f / kBrickVertices));
            const Floats y = line - x * float(kBrickVertices);
            const Floats z = to_floats(vertex) - line * float(kBrickVertices);
            const Vec3<Floats> offset{frame.from_eye(x + float(kBrickCells * place[0]), 0),
                                      frame.from_eye(y + float(kBrickCells * place[1]), 1),
                                      frame.from_eye(z + float(kBrickCells * place[2]), 2)};
            Floats basis[kMaxSh];
            sh_basis(direction_of(offset).unit, tree.used_functions, basis);

            const float *rows[kLanes];
            for (int i = 0; i < kLanes; ++i) rows[i] = tree.row(leaves[present[first + i]]);
            Floats columns[3 * kMaxSh + 1];
            for (int next = 0; next < tree.width(); next += 4) {
                const int k = std::min(next, tree.width() - 4);
                read_quads([&](int i) { return rows[i] + k; }, columns + k);
            }
            Floats reduced[4] = {{}, {}, {}, columns[3 * tree.functions]};
            for (int k = 0; k < tree.used_functions; ++k)
                for (int c = 0; c < 3; ++c) reduced[c] += columns[c * tree.functions + k] * basis[k];
            for_each_quad(reduced, [&](int i, Quad quad) { out[present[first + i]] = quad; });
        }
    }
};

// Trilinear interpolation between the vertices of the cell that starts at `first`.
NR_FN Quad interpolated(const Quad *first, float x, float y, float z) {
#if NR_LANES >= 8
    typedef float Pair __attribute__((vector_size(32), aligned(4))); // two vertices that are neighbours along z
    const auto pair = [&](int corner) { return *reinterpret_cast<const Pair *>(first + corner_offset(corner)); };
    const Pair low = pair(0) + (pair(4) - pair(0)) * x;
    const Pair high = pair(2) + (pair(6) - pair(2)) * x;
    const Pair edge = low + (high - low) * y;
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

// Where a packet's rays are at one step.
struct PacketStep {
    Ints in_solid;      // the lanes that have a sample
    Ints brick, vertex; // each one's brick, and its cell's first vertex in that
    Floats fraction[3]; // its place in the cell
    Floats depth;
};

// The rays of a packet. Each lane marches as a BrickMarcher does, in its own time.
struct Packet {
    Floats speed[3], inverse_speed[3];
    float from[3];
    Floats time, end;
    PacketSums sums;

    NR_FN Packet(const Frame &frame, Vec3<Floats> unit, DepthRange range) {
        const Bricks &bricks = frame.bricks;
        const Floats direction[3] = {unit.x, unit.y, unit.z};
        time = filled<Floats>(at_least(range.near / bricks.step, 0.f));
        end = filled<Floats>(at_most(range.far / bricks.step, kMaxSteps));
        for (int axis = 0; axis < 3; ++axis) {
            from[axis] = frame.camera.pose[axis][3] * bricks.to_lattice[axis] + bricks.to_lattice[3 + axis];
            speed[axis] = direction[axis] * bricks.to_lattice[axis] * bricks.step;
            inverse_speed[axis] = 1.f / select_lanes(magnitude(speed[axis]) > 1e-20f, speed[axis], filled<Floats>(1e-20f));
            const Floats to_low = -from[axis] * inverse_speed[axis];
            const Floats to_high = (float(kBrickCells * bricks.size[axis]) - from[axis]) * inverse_speed[axis];
            time = greater(lesser(to_low, to_high), time);
            end = lesser(greater(to_low, to_high), end);
        }
        time = rounded_up(at_most(time, kMaxSteps));
    }

    // Composites the rays until each has ended. The work goes in rounds of a few steps, and each stage finishes a round
    // before the next starts. The steps of a stage then do not wait for each other.
    NR_FN void trace(const Frame &frame, ShadedBricks &shaded) {
        while (any(time < end)) {
            PacketStep steps[kStepsPerRound];
            int count = 0;
            while (count < kStepsPerRound && any(time < end)) count += march(frame.bricks, steps[count]);
            Quad blends[kStepsPerRound][kLanes];
            for (int k = 0; k < count; ++k) interpolate(frame, shaded, steps[k], blends[k]);
            for (int k = 0; k < count; ++k) composite(frame, steps[k], blends[k]);
            end = masked(sums.transmittance > frame.stop, end);
        }
    }

    // Takes one step, or jumps over empty bricks. Returns whether any lane was in a solid cell, and then fills `step`.
    NR_FN bool march(const Bricks &bricks, PacketStep &step) {
        const Ints active = time < end;
        Ints cell[3];
        Ints place{};
        for (int axis = 0; axis < 3; ++axis) {
            const Floats position = from[axis] + time * speed[axis];
            cell[axis] = to_ints(clamped(position, 0.f, kBrickCells * bricks.size[axis] - 0.5f));
            step.fraction[axis] = position - to_floats(cell[axis]);
            place = place * bricks.size[axis] + (cell[axis] >> 2);
        }
        step.brick = gather_ints(bricks.grid, place);
        step.depth = time * bricks.step;
        const Ints in_brick = active & (step.brick >= 0);
        time += 1.f;
        if (!any(in_brick)) {
            leave_empty_bricks(cell, step.brick);
            return false;
        }
        const Ints x = cell[0] & 3;
        const Ints y = cell[1] & 3;
        const Ints z = cell[2] & 3;
        const Ints bit = 16 * x + 4 * y + z;
        const Ints words = gather_ints(bricks.solid, (2 * step.brick + (bit >> 5)) & in_brick);
        step.in_solid = in_brick & ((words >> (bit & 31) & 1) != 0);
        step.vertex = (x * kBrickVertices + y) * kBrickVertices + z;
        return any(step.in_solid);
    }

    // Writes each lane's three logits and log density to `blends` [kLanes].
    NR_FN void interpolate(const Frame &frame, ShadedBricks &shaded, const PacketStep &step, Quad *blends) const {
        // A lane that is in no solid cell reads some other lane's brick, which spares a branch.
        const int spare_brick = step.brick[__builtin_ctz(lane_bits(step.in_solid))];
        const Ints bricks = step.in_solid ? step.brick : Ints{} + spare_brick;
#pragma GCC unroll 16
        for (int i = 0; i < kLanes; ++i)
            blends[i] = interpolated(shaded.get(frame, bricks[i]) + step.vertex[i], step.fraction[0][i],
                                     step.fraction[1][i], step.fraction[2][i]);
    }

    // As BrickMarcher's, for the lanes whose `entry` of the grid is negative.
    NR_FN void leave_empty_bricks(const Ints *cell, Ints entry) {
        Floats exit = filled<Floats>(kMaxSteps);
        for (int axis = 0; axis < 3; ++axis) {
            const Ints face = (cell[axis] >> 2) + (inverse_speed[axis] > 0.f ? -entry : 1 + entry);
            exit = lesser((to_floats(kBrickCells * face) - from[axis]) * inverse_speed[axis], exit);
        }
        time = greater(masked(entry < 0, rounded_up(at_least(exit - 0.01f, 0.f))), time);
    }

    // Adds a sample to each lane that is in a solid cell and has not ended.
    NR_FN void composite(const Frame &frame, const PacketStep &step, const Quad *blends) {
        Floats columns[4];
        read_quads([&](int i) { return reinterpret_cast<const float *>(blends + i); }, columns);
        const Floats optical_depth = masked(step.in_solid, optical_depth_of(columns[3], frame.bricks.step));
        const Floats alpha = 1.f - quick_exp2(at_least(optical_depth * -kLog2E, -100.f));
        const Floats weight = masked(sums.transmittance > frame.stop, sums.transmittance * alpha);
        sums.transmittance -= weight;
        sums.depth += weight * step.depth;
        for (int c = 0; c < 3; ++c)
            sums.colour[c] += weight * reciprocal(1.f + quick_exp2(clamped(columns[c] * -kLog2E, -100.f, 100.f)));
    }
};

} // namespace

// Renders a camera's image over black.
//   In:  the tree and stop, as for nr_smooth_octree; places [brick_count, 3], each brick's position in the grid;
//        camera, a PinholeCamera.
//   Out: the members of OctreeImages.
NR_API void nr_smooth_octree_picture(const int32_t *grid, int x, int y, int z, const int32_t *vertices,
                                     const int32_t *solid, const float *to_lattice, float step, const float *leaves,
                                     int functions, int used_functions, int brick_count, const int32_t *places,
                                     const float *camera, int width, int height, float stop, float *rgb, float *linear,
                                     float *alphas, float *depths) {
    static std::atomic<int64_t> frames_drawn{0};
    const Frame frame{{grid, {x, y, z}, vertices, solid, to_lattice, step},
                      places,
                      {nullptr, leaves, functions, used_functions},
                      *reinterpret_cast<const PinholeCamera *>(camera),
                      stop,
                      frames_drawn++};
    const OctreeImages images{width, height, rgb, linear, alphas, depths};
    const int columns = (width + kTile - 1) / kTile;
    const int rows = (height + kTile - 1) / kTile;
    const std::vector<DepthRange> ranges = depth_ranges(frame, brick_count, columns, rows);

    const auto draw_tile = [&](int column, int row, ShadedBricks &shaded) {
        const DepthRange range = ranges[size_t(row) * columns + column];
        const int right = std::min(width, (column + 1) * kTile);
        const int bottom = std::min(height, (row + 1) * kTile);
        if (!(range.near < range.far)) {
            for (int line = row * kTile; line < bottom; ++line) images.clear(column * kTile, line, right - column * kTile);
            return;
        }
        for (int top = row * kTile; top < bottom; top += kPacketHeight)
            for (int left = column * kTile; left < right; left += kPacketWidth) {
                const Direction<Floats> rays = frame.camera.packet_rays(left, top);
                Packet packet(frame, rays.unit, range);
                packet.trace(frame, shaded);
                images.write(left, top, packet.sums, rays.inverse_length, stop);
            }
    };
    const int task_columns = (columns + kTilesPerTask - 1) / kTilesPerTask;
    const int task_rows = (rows + kTilesPerTask - 1) / kTilesPerTask;
    parallel_for(int64_t(task_columns) * task_rows, [&](int64_t task) {
        static thread_local ShadedBricks shaded;
        shaded.start(frame);
        const int first_row = int(task / task_columns) * kTilesPerTask;
        const int first_column = int(task % task_columns) * kTilesPerTask;
        for (int row = first_row; row < std::min(rows, first_row + kTilesPerTask); ++row)
            for (int column = first_column; column < std::min(columns, first_column + kTilesPerTask); ++column)
                draw_tile(column, row, shaded);
    });
}
