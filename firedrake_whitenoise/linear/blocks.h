// The structure of a supernodal Cholesky factor L.
//
// A block has `width` columns, and `height` rows below them. Its front is the dense matrix on those columns and rows.
// Its panel holds L11 by rows, with the reciprocals on the diagonal, and then L21 by columns.
#include <stdint.h>

// `rows` and `entries` are where the block's part of those lists starts. `panel` and `update` are offsets in
// the factor and on the stack. A child that does not exist is -1. One more block than there are ends the lists.
typedef struct {
    int64_t width, height, rows, entries, panel, update, children[2];
} Block;

typedef struct {
    int64_t size, count;
    Block *blocks;
    int32_t *order;      // the matrix's row for each of the factor's
    int32_t *rows;       // the rows below each block
    int32_t *in_parent;  // their places in the parent's front
    int32_t *sources;    // each block's entries of the matrix
    int32_t (*targets)[2];  // their rows and columns in its front
} Structure;

// Dense work arrays have whole vectors in each column.
static inline int64_t padded(int64_t n) { return (n + 7) & ~7; }
