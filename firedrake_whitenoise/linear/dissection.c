// Nested dissection of a graph, by the level sets of distances.
//
// The nodes at one distance from a landmark separate the nearer ones from the farther. A survey finds the
// distances from a few landmarks, and several generations of cuts then choose among them without reading the graph.
// No coordinates are used, so stretched, ragged and periodic meshes need no care.
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

// A part of at most LEAF nodes is one dense block. One that has shrunk by SHRINKAGE is surveyed again.
enum { LANDMARKS = 7, LEAF = 8, SHRINKAGE = 100 };

// A key is twice the distance, plus one if the node has a neighbour that is farther. Odd keys are separators.
typedef struct {
    int32_t name, keys[LANDMARKS];
} Node;

typedef struct {
    const int32_t *starts, *columns;
    Node *nodes, *spare;
    int32_t *local, *local_starts, *local_columns, *queue, *distance, *nearest, *counts;
    int32_t *widths, *parents, blocks;
} Job;

typedef struct {
    int32_t landmark, key, before, after;
} Cut;

// Writes one key of each node. Other components follow at greater distances. Returns whether there are none.
static int measure(Job *job, Node *nodes, int32_t count, int32_t from, int landmark) {
    const int32_t *restrict starts = job->local_starts, *restrict columns = job->local_columns;
    int32_t *restrict queue = job->queue, *restrict distance = job->distance, tail = 1, unseen = 0, connected = 1;
    for (int32_t i = 0; i < count; i++) distance[i] = INT32_MAX;
    queue[0] = from, distance[from] = 0;
    for (int32_t head = 0; head < count; head++) {
        if (head == tail) {
            while (distance[unseen] != INT32_MAX) unseen++;
            distance[unseen] = distance[queue[tail - 1]] + 1, queue[tail++] = unseen, connected = 0;
        }
        const int32_t i = queue[head], next = distance[i] + 1;
        int32_t leads_on = 0;
        for (int32_t e = starts[i]; e < starts[i + 1]; e++) {  // Without branches, which would be mispredicted.
            const int32_t j = columns[e], known = distance[j];
            queue[tail] = j, tail += known > next, leads_on |= known >= next;
            distance[j] = known > next ? next : known;
        }
        nodes[i].keys[landmark] = 2 * (next - 1) + leads_on;
    }
    return connected;
}

// Gives the nodes new keys, each from the node farthest from the landmarks so far. Returns how many.
static int survey(Job *job, Node *nodes, int32_t count) {
    int32_t edges = 0, from = 0;
    for (int32_t i = 0; i < count; i++) job->local[nodes[i].name] = i;
    for (int32_t i = 0; i < count; job->local_starts[++i] = edges)
        for (int32_t e = job->starts[nodes[i].name]; e < job->starts[nodes[i].name + 1]; e++) {
            const int32_t j = job->local[job->columns[e]];
            job->local_columns[edges] = j, edges += (j >= 0) & (j != i);
        }
    for (int32_t i = 0; i < count; i++) job->local[nodes[i].name] = -1, job->nearest[i] = INT32_MAX;
    for (int landmark = 0; landmark < LANDMARKS; landmark++) {
        if (!measure(job, nodes, count, from, landmark)) return 1;
        int32_t farthest = -1;
        for (int32_t i = 0; i < count; i++) {
            if (job->distance[i] < job->nearest[i]) job->nearest[i] = job->distance[i];
            if (job->nearest[i] > farthest) farthest = job->nearest[i], from = i;
        }
    }
    return LANDMARKS;
}

// The cut with the smallest separator for the product of its two sides. It has no sides if there is none.
static Cut best_cut(Job *job, const Node *nodes, int32_t count, int landmarks) {
    Cut best = {0};
    double lowest = 1e300;
    int32_t low[LANDMARKS], high[LANDMARKS];
    for (int l = 0; l < LANDMARKS; l++) low[l] = INT32_MAX, high[l] = 0;
    for (const Node *node = nodes; node < nodes + count; node++)
        for (int l = 0; l < LANDMARKS; l++) {
            low[l] = node->keys[l] < low[l] ? node->keys[l] : low[l];
            high[l] = node->keys[l] > high[l] ? node->keys[l] : high[l];
        }
    for (int l = 0; l < landmarks; l++) {
        memset(job->counts + low[l], 0, (high[l] - low[l] + 1) * sizeof *job->counts);
        for (int32_t i = 0; i < count; i++) job->counts[nodes[i].keys[l]]++;
        for (int32_t key = low[l], before = 0; key < high[l]; before += job->counts[key++]) {
            const int32_t after = count - before - job->counts[key];
            const double size = job->counts[key] + 0.5, sides = (double)before * after;
            if (key % 2 && size < lowest * sides) lowest = size / sides, best = (Cut){l, key, before, after};
        }
    }
    return best;
}

static int32_t add_block(Job *job, int32_t width) {
    job->widths[job->blocks] = width;
    return job->blocks++;
}

// Reorders the nodes as one side, the other side, and the separator. Returns the separator's block.
// The nodes have keys for this many `landmarks`, from a survey of `surveyed` nodes.
static int32_t dissect(Job *job, Node *nodes, int32_t count, int landmarks, int32_t surveyed) {
    if (count <= LEAF) return add_block(job, count);
    Cut cut = {0};
    if (landmarks > 1 && (count > surveyed / SHRINKAGE || count < 8 * LEAF))
        cut = best_cut(job, nodes, count, landmarks);
    if (!cut.before) {
        landmarks = survey(job, nodes, surveyed = count);
        cut = best_cut(job, nodes, count, landmarks);
    }
    if (!cut.before) return add_block(job, count);
    Node *next[3] = {nodes, job->spare + cut.after, job->spare};
    for (const Node *node = nodes; node < nodes + count; node++) {
        const int32_t key = node->keys[cut.landmark];
        *next[(key >= cut.key) + (key > cut.key)]++ = *node;
    }
    memcpy(nodes + cut.before, job->spare, (count - cut.before) * sizeof *nodes);
    const int32_t one = dissect(job, nodes, cut.before, landmarks, surveyed);
    const int32_t other = dissect(job, nodes + cut.before, cut.after, landmarks, surveyed);
    return job->parents[one] = job->parents[other] = add_block(job, count - cut.before - cut.after);
}

// Orders the first `pivots` of `size` nodes, and lists the blocks of the tree, each after its children. A last block
// of width zero stands for the other nodes. Returns the number of blocks, which is at most 2 pivots + 2, or 0 if
// memory runs out.
int64_t order_by_dissection(int64_t pivots, int64_t size, const int32_t *starts, const int32_t *columns,
                            int32_t *order, int32_t *widths, int32_t *parents) {
    Job job = {starts, columns, .widths = widths, .parents = parents};
    const size_t room = size + 1;
    job.nodes = calloc(2 * room, sizeof(Node)), job.local = calloc(7 * room + starts[size] + 1, sizeof(int32_t));
    if (job.nodes && job.local) {
        job.spare = job.nodes + room, job.local_starts = job.local + room, job.queue = job.local + 2 * room;
        job.distance = job.local + 3 * room, job.nearest = job.local + 4 * room;
        job.counts = job.local + 5 * room, job.local_columns = job.local + 7 * room;
        for (int32_t i = 0; i < size; i++) job.nodes[i].name = i, job.local[i] = -1;
        const int32_t root = dissect(&job, job.nodes, pivots, 0, 0);
        parents[root] = add_block(&job, 0), parents[root + 1] = job.blocks;
        for (int32_t i = 0; i < size; i++) order[i] = job.nodes[i].name;
    }
    free(job.nodes), free(job.local);
    return job.blocks;
}
