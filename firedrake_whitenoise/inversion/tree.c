/* The structure of a sparse Cholesky factor.
 *
 * A pattern is the lower triangle by rows, as (starts, columns). Its first `pivots` rows are eliminated,
 * and the others are kept. In the elimination tree, the number `pivots` stands for all kept rows.
 */
#include <stdint.h>

typedef int64_t idx;

/* A subtree of at most this many rows is one dense block: a call of BLAS costs more than its zeros. */
#define LEAF 12

/* Liu's algorithm, with path compression in `ancestor`. */
void elimination_tree(idx pivots, const idx *starts, const idx *columns, idx *parent, idx *ancestor)
{
    for (idx i = 0; i < pivots; i++) {
        parent[i] = ancestor[i] = pivots;
        for (idx e = starts[i]; e < starts[i + 1]; e++)
            for (idx j = columns[e], next; j < i; j = next) {
                next = ancestor[j];
                ancestor[j] = i;
                if (next == pivots) parent[j] = i;
            }
    }
}

static void subtree_sizes(idx pivots, const idx *parent, idx *size)
{
    for (idx j = 0; j <= pivots; j++) size[j] = 1;
    for (idx j = 0; j < pivots; j++) size[parent[j]] += size[j];
}

/* Give each row a place such that every subtree is contiguous and ends with its root. */
void postorder(idx pivots, const idx *parent, idx *place, idx *end)
{
    subtree_sizes(pivots, parent, place);
    end[pivots] = pivots;
    for (idx j = pivots - 1; j >= 0; j--) {
        const idx size = place[j];
        end[j] = place[j] = end[parent[j]] - 1;
        end[parent[j]] -= size;
    }
}

/* Count the entries below each block of columns in the factor, and list their rows if `rows` is given.
 *
 * Row i has an entry in every block on the paths from its own entries up the tree. `block` is that of each
 * row, `next` is where each block's next row goes, and `seen` starts at -1.
 */
void rows_below(idx n, const idx *starts, const idx *columns, const idx *block, const idx *parent, idx *seen,
                idx *next, idx *rows)
{
    for (idx i = 0; i < n; i++)
        for (idx e = starts[i]; e < starts[i + 1]; e++)
            for (idx b = block[columns[e]]; b != block[i] && seen[b] != i; b = parent[b]) {
                seen[b] = i;
                if (rows) rows[next[b]] = i;
                next[b]++;
            }
}

/* Set `opens[j]` if column j of a postordered factor starts a new block. `below` counts its entries. */
void group_columns(idx pivots, const idx *parent, const idx *below, idx *size, idx *opens)
{
    subtree_sizes(pivots, parent, size);
    idx width = 0, entries = 0;
    for (idx j = 0; j < pivots;) {
        idx last = j;
        while (parent[last] < pivots && size[parent[last]] <= LEAF) last = parent[last];
        const idx stored = (width + 1) * below[j] + width * (width + 1) / 2;
        const int few_zeros = stored - entries - below[j] <= 32 + stored / 16;
        if (j == 0 || parent[j - 1] != j || !(few_zeros || below[j] + 1 == below[j - 1]))
            opens[j] = 1, width = entries = 0;
        for (; j <= last; j++) width++, entries += below[j];
    }
}
