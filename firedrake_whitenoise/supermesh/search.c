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
    Box hull = boxes[start];
    for (int64_t i = start; i < end; i++)
        for (int k = 0; k < D; k++) {
            hull.low[k] = boxes[i].low[k] < hull.low[k] ? boxes[i].low[k] : hull.low[k];
            hull.high[k] = boxes[i].high[k] > hull.high[k] ? boxes[i].high[k] : hull.high[k];
        }
    tree[node] = hull;
    if (end - start <= LEAF) return;
    int axis = 0;
    for (int k = 1; k < D; k++)
        if (hull.high[k] - hull.low[k] > hull.high[axis] - hull.low[axis]) axis = k;
    const int64_t half = (start + end) / 2;
    select_box(boxes, labels, start, end - 1, half, axis);
    build(tree, 2 * node, boxes, labels, start, half);
    build(tree, 2 * node + 1, boxes, labels, half, end);
}

// Lists the boxes that each query overlaps, as far as there is room; starts is complete in any case.
void search(const Box *tree, const Box *boxes, const int32_t *labels, int64_t n, const Box *queries, int64_t count,
            int64_t *starts, int32_t *found, int64_t room) {
    int64_t total = 0;
    for (int64_t q = 0; q < count; q++) {
        struct {
            int64_t node, start, end;
        } stack[64];
        int top = 0;
        if (n > 0 && meet(tree + 1, queries + q)) stack[top++] = (typeof(*stack)){1, 0, n};
        while (top--) {
            const int64_t node = stack[top].node, start = stack[top].start, end = stack[top].end;
            if (end - start <= LEAF) {
                for (int64_t i = start; i < end; i++) {
                    if (total < room) found[total] = labels[i];
                    total += meet(boxes + i, queries + q);
                }
                continue;
            }
            stack[top] = (typeof(*stack)){2 * node + 1, (start + end) / 2, end};
            top += meet(tree + 2 * node + 1, queries + q);
            stack[top] = (typeof(*stack)){2 * node, start, (start + end) / 2};
            top += meet(tree + 2 * node, queries + q);
        }
        starts[q + 1] = total;
    }
}
