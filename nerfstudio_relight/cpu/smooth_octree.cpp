// Rays through an octree whose leaves are interpolated, and their gradient.
//
// A ray's direction is fixed, so each leaf that it passes is reduced once to four numbers: three logits and the log
// density. Its samples interpolate those, and the gradient goes back the same way.
#include "parallel.h"

#include "sh_functions.h"
#include "smooth_octree.h"

using namespace nr;

namespace {

constexpr int64_t kRaysPerTask = 256;
constexpr int kBatch = 8; // samples whose leaves are fetched from memory together
constexpr int kPaddedBatch = std::max(kBatch, kLanes);
constexpr int kPrefetchDistance = 12; // in hits

// A sample that is not empty, ready to be composited.
struct ShadedSample {
    float optical_depth, passing, rgb[3], depth;
    int entries[8];   // the places of its cell's vertices in the ray's list of leaves
    float weights[8]; // their trilinear weights
};

// A leaf's three logits along a direction, and then its log density.
template <int Functions> NR_FN Quad reduced_leaf(const float *row, int stored_functions, const float *basis) {
    Quad products[3] = {};
    for (int c = 0; c < 3; ++c)
        for (int k = 0; k + 4 <= Functions; k += 4)
            products[c] += *(const Quad *)(row + c * stored_functions + k) * *(const Quad *)(basis + k);
    Quad result{0.f, 0.f, 0.f, row[3 * stored_functions]};
    for (int k = 0; k < 4; ++k) result += Quad{products[0][k], products[1][k], products[2][k], 0.f};
    if constexpr (Functions % 4 == 1) { // a square number leaves 0 or 1 over
        const float *last = row + Functions - 1;
        result += Quad{last[0], last[stored_functions], last[2 * stored_functions], 0.f} * basis[Functions - 1];
    }
    return result;
}

// Traces one ray after another, and lists the leaves that the latest one passed.
template <int Functions> struct Tracer {
    const Bricks &bricks;
    const Octree &tree;
    float basis[kMaxSh] = {};
    int count = 0;               // of the leaves in the list
    std::vector<int32_t> leaves; // the list, with room to spare
    std::vector<float> reduced;  // four for each leaf in the list

    Tracer(const Bricks &bricks, const Octree &tree) : bricks(bricks), tree(tree) {}

    // Calls visit(ShadedSample) from front to back, until it returns false.
    template <class Visit> NR_FN void trace(const float *origin, const float *direction, const Visit &visit) {
        BrickMarcher marcher(bricks, origin, direction);
        count = 0;
        // Consecutive cells share vertices. A vertex keeps its parity, so that is where its last entry is remembered.
        int last_leaf[8] = {-1, -1, -1, -1, -1, -1, -1, -1};
        int last_entry[8] = {};
        while (true) {
            SmoothSample samples[kBatch];
            int found = 0;
            for (; found < kBatch && marcher.next(bricks, samples[found]); ++found) {
                __builtin_prefetch(samples[found].vertices);
                __builtin_prefetch(samples[found].vertices + corner_offset(7));
            }
            if (!found) return;
            if (!count) sh_basis(Vec3<float>{direction[0], direction[1], direction[2]}, Functions, basis);

            const int first_new = count;
            int entries[kBatch][8];
            list_leaves(samples, found, last_leaf, last_entry, entries);
            for (int i = first_new; i < count; ++i) prefetch_leaf(leaves[i]);
            Quad *values = reinterpret_cast<Quad *>(reduced.data());
            for (int i = first_new; i < count; ++i)
                values[i] = reduced_leaf<Functions>(tree.row(leaves[i]), tree.functions, basis);

            float weights[kBatch][8];
            Quad blends[kPaddedBatch] = {};
            for (int i = 0; i < found; ++i)
#pragma GCC unroll 8
                for (int corner = 0; corner < 8; ++corner) {
                    weights[i][corner] = samples[i].weight(corner);
                    blends[i] += values[entries[i][corner]] * weights[i][corner];
                }

            float optical_depths[kPaddedBatch], passing[kPaddedBatch], colours[3][kPaddedBatch];
            for (int first = 0; first < found; first += kLanes) {
                Floats columns[4];
                read_quads([&](int lane) { return reinterpret_cast<const float *>(blends + first + lane); }, columns);
                const Floats optical_depth = optical_depth_of(columns[3], bricks.step);
                store(optical_depths + first, optical_depth);
                store(passing + first, exponential(-optical_depth));
                for (int c = 0; c < 3; ++c)
                    store(colours[c] + first, reciprocal(1.f + exponential(at_most(-columns[c], 80.f))));
            }
            for (int i = 0; i < found; ++i) {
                if (!(optical_depths[i] > 0.f)) continue;
                ShadedSample shaded{
                    optical_depths[i], passing[i], {colours[0][i], colours[1][i], colours[2][i]}, samples[i].depth};
                std::copy_n(entries[i], 8, shaded.entries);
                std::copy_n(weights[i], 8, shaded.weights);
                if (!visit(shaded)) return;
            }
        }
    }

    // Adds the samples' new leaves to the list, and writes each sample's eight `entries`.
    NR_FN void list_leaves(const SmoothSample *samples, int found, int *last_leaf, int *last_entry, int (*entries)[8]) {
        if (leaves.size() <= size_t(count + 8 * kBatch)) {
            leaves.resize(2 * (count + 8 * kBatch));
            reduced.resize(4 * leaves.size());
        }
        int32_t *__restrict list = leaves.data();
        int length = count;
        for (int i = 0; i < found; ++i)
#pragma GCC unroll 8
            for (int corner = 0; corner < 8; ++corner) {
                const int parity = corner ^ samples[i].parity;
                const int leaf = samples[i].leaf(corner);
                const int is_new = leaf != last_leaf[parity];
                const int entry = last_entry[parity] + (-is_new & (length - last_entry[parity])); // with no branch
                list[length] = leaf;
                length += is_new;
                last_leaf[parity] = leaf;
                last_entry[parity] = entry;
                entries[i][corner] = entry;
            }
        count = length;
    }

    NR_FN void prefetch_leaf(int leaf) const {
        const float *row = tree.row(leaf);
        for (int k = 0; k < 3 * Functions; k += 16) __builtin_prefetch(row + k);
        __builtin_prefetch(row + 3 * tree.functions);
    }
};

// Calls visit(task, ray's index, tracer) for each of `count` rays.
template <class Visit> void for_each_ray(const Bricks &bricks, const Octree &tree, int64_t count, const Visit &visit) {
    with_functions(tree.used_functions, [&](auto functions) {
        parallel_for((count + kRaysPerTask - 1) / kRaysPerTask, [&](int64_t task) {
            Tracer<decltype(functions)::value> tracer(bricks, tree);
            for (int64_t i = task * kRaysPerTask; i < std::min(count, (task + 1) * kRaysPerTask); ++i)
                visit(task, i, tracer);
        });
    });
}

// What one ray adds to one leaf's gradient. `ray` counts from the start of its task.
struct Hit {
    int32_t leaf, ray;
    Quad gradient; // of the three logits and the log density
};

// What the rays of one task met, which is all that their gradient needs.
struct TaskTape {
    std::vector<ShadedSample> samples;
    std::vector<Hit> hits; // each ray's list of leaves
    int sample_ends[kRaysPerTask], hit_ends[kRaysPerTask];
};

// The record of this thread's latest forward pass. It spares the backward pass from tracing the rays again.
struct Tape {
    int64_t ticket = 0; // of that pass, or 0 for none
    std::vector<TaskTape> tasks;
};
thread_local Tape latest_tape;

// Writes the rays' results to `out`, and records them in `tapes` [tasks] unless that is null.
void render(const Bricks &bricks, const Octree &tree, int64_t count, const float *origins, const float *directions,
            float stop, float *out, TaskTape *tapes) {
    for_each_ray(bricks, tree, count, [&](int64_t task, int64_t i, auto &tracer) {
        const int32_t ray = int32_t(i % kRaysPerTask);
        TaskTape *tape = tapes ? tapes + task : nullptr;
        if (tape && ray == 0) {
            tape->samples.clear();
            tape->hits.clear();
        }
        RaySums sums;
        tracer.trace(origins + 3 * i, directions + 3 * i, [&](const ShadedSample &sample) {
            sums.add(sample.passing, sample.rgb, sample.depth);
            if (tape) tape->samples.push_back(sample);
            return sums.transmittance > stop;
        });
        sums.write(out + kSmoothResultWidth * i);
        if (!tape) return;
        for (int k = 0; k < tracer.count; ++k) tape->hits.push_back(Hit{tracer.leaves[k], ray, Quad{}});
        tape->sample_ends[ray] = int(tape->samples.size());
        tape->hit_ends[ray] = int(tape->hits.size());
    });
}

// Fills in the gradients of a task's hits, and drops those that have none. `out` and `v_out` start at its first ray.
void replay(TaskTape &tape, int ray_count, const float *out, const float *v_out) {
    for (int ray = 0; ray < ray_count; ++ray) {
        Hit *hits = tape.hits.data() + (ray ? tape.hit_ends[ray - 1] : 0);
        RayGradient gradients(out + kSmoothResultWidth * ray, v_out + kSmoothResultWidth * ray);
        for (int k = ray ? tape.sample_ends[ray - 1] : 0; k < tape.sample_ends[ray]; ++k) {
            const ShadedSample &sample = tape.samples[k];
            const LeafGradient v = gradients.next(sample.optical_depth, sample.passing, sample.rgb, sample.depth);
            const Quad gradient{v.logits[0], v.logits[1], v.logits[2], v.density};
            for (int corner = 0; corner < 8; ++corner)
                hits[sample.entries[corner]].gradient += gradient * sample.weights[corner];
        }
    }
    size_t kept = 0;
    for (const Hit hit : tape.hits) {
        tape.hits[kept] = hit;
        kept +=
            (hit.gradient[0] != 0.f) | (hit.gradient[1] != 0.f) | (hit.gradient[2] != 0.f) | (hit.gradient[3] != 0.f);
    }
    tape.hits.resize(kept);
}

// Adds the hits to the leaves' gradients. Threads share out the leaves, so nothing is atomic.
template <int Functions>
void add_hits(const TaskTape *tapes, int64_t tasks, const Octree &tree, const float *directions, float *v_leaves,
              uint8_t *touched) {
    const int parts = thread_count;
    parallel_for(parts, [&](int64_t part) {
        std::vector<uint8_t> is_mine(256);
        for (int group = 0; group < 256; ++group) is_mine[group] = group % parts == part;
        const auto owns = [&](int leaf) { return is_mine[leaf >> 12 & 255]; };
        for (int64_t task = 0; task < tasks; ++task) {
            const std::vector<Hit> &list = tapes[task].hits;
            float basis[kMaxSh] = {};
            int basis_ray = -1; // the ray that `basis` belongs to
            for (size_t i = 0; i < list.size(); ++i) {
                const int coming = list[std::min(i + kPrefetchDistance, list.size() - 1)].leaf;
                if (owns(coming)) {
                    const float *row = v_leaves + int64_t(coming) * tree.width();
                    for (int k = 0; k < 3 * Functions; k += 16) __builtin_prefetch(row + k, 1);
                    __builtin_prefetch(row + 3 * tree.functions, 1);
                }
                const Hit hit = list[i];
                if (!owns(hit.leaf)) continue;
                if (hit.ray != basis_ray) {
                    basis_ray = hit.ray;
                    const float *direction = directions + 3 * (task * kRaysPerTask + hit.ray);
                    sh_basis(Vec3<float>{direction[0], direction[1], direction[2]}, Functions, basis);
                }
                float *__restrict row = v_leaves + int64_t(hit.leaf) * tree.width();
                for (int c = 0; c < 3; ++c)
                    for (int k = 0; k < Functions; ++k) row[c * tree.functions + k] += hit.gradient[c] * basis[k];
                row[3 * tree.functions] += hit.gradient[3];
                touched[hit.leaf] = 1;
            }
        }
    });
}

} // namespace

// Volume rendering of rays. A ray ends once its transmittance is `stop` or less.
//   In:  the members of Bricks and of Octree, in which a leaf ends in its log density; origins [count, 3] and unit
//        directions [count, 3], in the world frame; ticket, a number that no other call has, or 0 if no gradient
//        will be wanted.
//   Out: out [count, 6]: red, green, blue, alpha, the weighted sum of depths, and the spread.
NR_API void nr_smooth_octree(const int32_t *grid, int x, int y, int z, const int32_t *vertices, const int32_t *solid,
                             const float *to_lattice, float step, const float *leaves, int functions,
                             int used_functions, int64_t count, const float *origins, const float *directions,
                             float stop, int64_t ticket, float *out) {
    const Bricks bricks{grid, {x, y, z}, vertices, solid, to_lattice, step};
    const Octree tree{nullptr, leaves, functions, used_functions};
    if (ticket) latest_tape.ticket = ticket;
    TaskTape *tapes = ticket ? ensure_size(latest_tape.tasks, (count + kRaysPerTask - 1) / kRaysPerTask) : nullptr;
    render(bricks, tree, count, origins, directions, stop, out, tapes);
}

// The gradient of nr_smooth_octree.
//   In:      the arguments and the result of nr_smooth_octree; v_out [count, 6].
//   Updated: v_leaves, of the shape of `leaves`, is added to; touched [leaves] becomes 1 for each row that is.
NR_API void nr_smooth_octree_backward(const int32_t *grid, int x, int y, int z, const int32_t *vertices,
                                      const int32_t *solid, const float *to_lattice, float step, const float *leaves,
                                      int functions, int used_functions, int64_t count, const float *origins,
                                      const float *directions, float stop, int64_t ticket, const float *out,
                                      const float *v_out, float *v_leaves, uint8_t *touched) {
    const Bricks bricks{grid, {x, y, z}, vertices, solid, to_lattice, step};
    const Octree tree{nullptr, leaves, functions, used_functions};
    const int64_t tasks = (count + kRaysPerTask - 1) / kRaysPerTask;
    TaskTape *tapes = ensure_size(latest_tape.tasks, tasks);
    if (!ticket || ticket != latest_tape.ticket) { // another pass has been recorded since
        std::vector<float> again(kSmoothResultWidth * count);
        render(bricks, tree, count, origins, directions, stop, again.data(), tapes);
    }
    latest_tape.ticket = 0; // replaying changes the tape
    parallel_for(tasks, [&](int64_t task) {
        const int64_t first = task * kRaysPerTask;
        replay(tapes[task], int(std::min(kRaysPerTask, count - first)), out + kSmoothResultWidth * first,
               v_out + kSmoothResultWidth * first);
    });
    with_functions(used_functions, [&](auto used) {
        add_hits<decltype(used)::value>(tapes, tasks, tree, directions, v_leaves, touched);
    });
}

// Raises each leaf's entry of `weights` to the largest weight that a ray gives a sample in any of its cells.
//   In:      the tree and the rays, as for nr_smooth_octree.
//   Updated: weights [leaves], which are not negative.
NR_API void nr_smooth_octree_weights(const int32_t *grid, int x, int y, int z, const int32_t *vertices,
                                     const int32_t *solid, const float *to_lattice, float step, const float *leaves,
                                     int functions, int64_t count, const float *origins, const float *directions,
                                     float stop, float *weights) {
    const Bricks bricks{grid, {x, y, z}, vertices, solid, to_lattice, step};
    const Octree tree{nullptr, leaves, functions, 0};
    for_each_ray(bricks, tree, count, [&](int64_t, int64_t i, auto &tracer) {
        RaySums sums;
        tracer.trace(origins + 3 * i, directions + 3 * i, [&](const ShadedSample &sample) {
            float weight = sums.add(sample.passing, sample.rgb, sample.depth);
            for (int corner = 0; corner < 8; ++corner) {
                // An atomic maximum.
                float *largest = weights + tracer.leaves[sample.entries[corner]];
                float known;
                __atomic_load(largest, &known, __ATOMIC_RELAXED);
                while (known < weight &&
                       !__atomic_compare_exchange(largest, &known, &weight, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED)) {
                }
            }
            return sums.transmittance > stop;
        });
    });
}
