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

// Appends the places of the boxes below a node that meet the query. Returns the new count.
static int64_t collect(const Box *tree, const Box *boxes, int64_t node, int64_t start, int64_t end, const Box *query,
                       int32_t *places, int64_t count, int64_t room) {
    if (count > room || !meet(tree + node, query)) return count;
    if (end - start > LEAF) {
        count = collect(tree, boxes, 2 * node, start, (start + end) / 2, query, places, count, room);
        return collect(tree, boxes, 2 * node + 1, (start + end) / 2, end, query, places, count, room);
    }
    for (int64_t i = start; i < end; i++) {
        if (count < room) places[count] = i;
        count += meet(boxes + i, query);
    }
    return count;
}

// Lists the boxes that each query overlaps. If there is too little room, starts ends beyond it.
// Consecutive cells tend to be neighbours, so a few queries share one walk down the tree.
void search(const Box *tree, const Box *boxes, const int32_t *labels, int64_t n, const Box *queries, int64_t count,
            int64_t *starts, int32_t *found, int64_t room) {
    enum { GROUP = 8, NEAR = 16 << D };
    int64_t total = 0;
    for (int64_t first = 0; n > 0 && first < count; first += GROUP) {
        const int64_t last = first + GROUP < count ? first + GROUP : count;
        const Box hull = hull_of(queries, first, last);
        int32_t near[NEAR];
        const int64_t shared = collect(tree, boxes, 1, 0, n, &hull, near, 0, NEAR);
        for (int64_t q = first; q < last; starts[++q] = total) {
            if (shared > NEAR) {
                total = collect(tree, boxes, 1, 0, n, queries + q, found, total, room);
                continue;
            }
            for (int i = 0; i < shared; i++) {
                if (total < room) found[total] = near[i];
                total += meet(boxes + near[i], queries + q);
            }
        }
    }
    for (int64_t i = 0; i < total && i < room; i++) found[i] = labels[found[i]];
}
