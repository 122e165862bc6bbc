// A balanced tree of bounding boxes in D dimensions. Node k has children 2k and 2k + 1, and halves its range.
#include <math.h>
#include <stdint.h>

enum { LEAF = 4 };

typedef struct {
    double low[D], high[D];
} Box;

static inline int meet(const Box *a, const Box *b) {
    int overlap = 1;
    for (int k = 0; k < D; k++) overlap &= (a->low[k] < b->high[k]) & (b->low[k] < a->high[k]);
    return overlap;
}

static inline double middle(const Box *box, int axis) { return box->low[axis] + box->high[axis]; }

static inline Box hull_of(const Box *boxes, int64_t start, int64_t end) {
    Box hull = boxes[start];
    for (int64_t i = start; i < end; i++)
        for (int k = 0; k < D; k++) {
            hull.low[k] = boxes[i].low[k] < hull.low[k] ? boxes[i].low[k] : hull.low[k];
            hull.high[k] = boxes[i].high[k] > hull.high[k] ? boxes[i].high[k] : hull.high[k];
        }
    return hull;
}

// Quickselect: moves the box that belongs at position k along the axis there.
static void select_box(Box *boxes, int32_t *labels, int64_t first, int64_t last, int64_t k, int axis) {
    while (first < last) {
        const double pivot = middle(boxes + k, axis);
        int64_t i = first, j = last;
        while (i <= j) {
            while (middle(boxes + i, axis) < pivot) i++;
            while (middle(boxes + j, axis) > pivot) j--;
            if (i > j) break;
            const Box box = boxes[i];
            const int32_t label = labels[i];
            boxes[i] = boxes[j], labels[i++] = labels[j];
            boxes[j] = box, labels[j--] = label;
        }
        if (j < k) first = i;
        if (k < i) last = j;
    }
}

// Reorders the boxes from start to end with their labels, and fills in this node and those below it.
void build(Box *tree, int64_t node, Box *boxes, int32_t *labels, int64_t start, int64_t end) {
    const Box hull = tree[node] = hull_of(boxes, start, end);
    if (end - start <= LEAF) return;
    int axis = 0;
    for (int k = 1; k < D; k++)
        if (hull.high[k] - hull.low[k] > hull.high[axis] - hull.low[axis]) axis = k;
    const int64_t half = (start + end) / 2;
    select_box(boxes, labels, start, end - 1, half, axis);
    build(tree, 2 * node, boxes, labels, start, half);
    build(tree, 2 * node + 1, boxes, labels, half, end);
}

// So many queries walk down the tree together, which leaves few branches to mispredict.
enum { GROUP = 2048 };

typedef struct {
    const Box *tree, *boxes, *queries;
    const int32_t *labels;
    int32_t (*pairs)[2];  // a query, and a box that it meets
    int64_t count, room;
} Walk;

// Appends the pairs of the listed queries and the boxes below a node, in the order of those boxes.
static void collect(Walk *walk, int64_t node, int64_t start, int64_t end, const int16_t *listed, int length) {
    int16_t near[length + 1];
    int kept = 0;
    for (int i = 0; i < length; i++) near[kept] = listed[i], kept += meet(walk->tree + node, walk->queries + listed[i]);
    if (!kept || walk->count > walk->room) return;
    if (end - start > LEAF) {
        collect(walk, 2 * node, start, (start + end) / 2, near, kept);
        collect(walk, 2 * node + 1, (start + end) / 2, end, near, kept);
        return;
    }
    int64_t count = walk->count;
    for (int q = 0; q < kept && count <= walk->room; q++)
        for (int64_t i = start; i < end; i++) {
            walk->pairs[count][0] = near[q], walk->pairs[count][1] = walk->labels[i];
            count += meet(walk->boxes + i, walk->queries + near[q]);
        }
    walk->count = count;
}

// Lists the boxes that each query overlaps, and returns whether `room` was enough. `pairs` has LEAF rows more.
int search(const Box *tree, const Box *boxes, const int32_t *labels, int64_t n, const Box *queries, int64_t count,
           int64_t *starts, int32_t *found, int32_t (*pairs)[2], int64_t room) {
    int16_t all[GROUP];
    for (int i = 0; i < GROUP; i++) all[i] = i;
    for (int64_t first = 0; n > 0 && first < count; first += GROUP) {
        const int length = count - first < GROUP ? count - first : GROUP;
        Walk walk = {tree, boxes, queries + first, labels, pairs, 0, room - starts[first]};
        collect(&walk, 1, 0, n, all, length);
        if (walk.count > walk.room) return 0;
        int64_t next[GROUP] = {0};
        for (int64_t i = 0; i < walk.count; i++) next[pairs[i][0]]++;
        for (int q = 0; q < length; q++) starts[first + q + 1] = starts[first + q] + next[q], next[q] = starts[first + q];
        for (int64_t i = 0; i < walk.count; i++) found[next[pairs[i][0]]++] = pairs[i][1];
    }
    return 1;
}
