// Finds the rows of each block of a factor, and the place of everything that it reads or writes.
#include "blocks.h"

// Row i has entries in all blocks on the paths from those of its own entries up the tree.
//
// `next` holds each block's next place among the rows and among the entries. They are advanced, and the lists are
// filled if they exist. `seen` starts at -1. Returns 0 if an entry lies off the tree, for the pattern is not symmetric.
int trace_rows(const Structure *s, const int32_t *starts, const int32_t *columns, const int32_t *place,
               const int32_t *block_of, const int32_t *parents, const int32_t *first, int32_t *seen,
               int64_t (*next)[2]) {
#define IN_FRONT(b) ((b) == own ? i - first[b] : s->blocks[b].width + next[b][0] - 1 - s->blocks[b].rows)
    for (int32_t i = 0; i < s->size; i++) {
        const int32_t own = block_of[i], last = s->count - 1;
        if (own > last) seen[last] = i, next[last][0]++;  // The last block has all rows that are not eliminated.
        for (int32_t e = starts[s->order[i]]; e < starts[s->order[i] + 1]; e++) {
            const int32_t j = place[columns[e]];
            if (j > i) continue;
            const int32_t home = block_of[j] < last ? block_of[j] : last;
            int32_t top = home;
            for (; top < own && seen[top] != i; top = parents[top]) seen[top] = i, next[top][0]++;
            if (top > own) return 0;
            const int64_t entry = next[home][1]++;
            if (!s->rows) continue;
            for (int32_t b = home; b != top; b = parents[b])
                s->rows[next[b][0] - 1] = i, s->in_parent[next[b][0] - 1] = IN_FRONT(parents[b]);
            s->sources[entry] = e, s->targets[entry][0] = IN_FRONT(home), s->targets[entry][1] = j - first[home];
        }
    }
    return 1;
}

// Fills in the blocks' children, and where each leaves its update for its parent. Returns the room for those.
// Generations alternate between two stacks, so that an update is written while the children's are still there.
int64_t stack_updates(const Structure *s, const int32_t *parents, int32_t *side) {
    Block *blocks = s->blocks;
    int64_t top[2] = {0}, most[2] = {0};
    side[s->count] = 0;
    for (int64_t b = s->count; b-- > 0;) {
        blocks[b].children[0] = blocks[b].children[1] = -1, side[b] = !side[parents[b]];
        Block *parent = blocks + parents[b];
        parent->children[1] = parent->children[0], parent->children[0] = b;
    }
    for (int64_t b = 0; b < s->count; b++) {
        const int own = side[b];
        blocks[b].update = top[own], top[own] += padded(blocks[b].height) * padded(blocks[b].height);
        if (top[own] > most[own]) most[own] = top[own];
        if (blocks[b].children[0] >= 0) top[!own] = blocks[blocks[b].children[0]].update;
    }
    for (int64_t b = 0; b < s->count; b++) blocks[b].update += side[b] * most[0];
    return most[0] + most[1];
}
