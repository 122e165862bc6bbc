// The pattern of a matrix that is summed from dense blocks, and the place in it of each block's entries.
#include <stdint.h>
#include <string.h>

// One loop's cells. A negative row or column is left out.
typedef struct {
    int64_t cells, height, width;
    const int32_t *rows, *columns;
    int32_t *places;
} Blocks;

// A row of one cell.
typedef struct {
    int32_t loop, cell, row;
} Strip;

// Sorts the strips by their rows. On entry `ends` has the start of each row's strips.
void list_strips(int64_t loops, const Blocks *all, int64_t *ends, Strip *strips) {
    for (int32_t loop = 0; loop < loops; loop++)
        for (int32_t cell = 0; cell < all[loop].cells; cell++)
            for (int32_t i = 0; i < all[loop].height; i++) {
                const int32_t row = all[loop].rows[cell * all[loop].height + i];
                if (row >= 0) strips[ends[row]++] = (Strip){loop, cell, i};
            }
}

// Writes the pattern, with its whole diagonal, and the places, which count from 1. Place 0 takes what is left out.
// `place_of` has zeros, also at index -1. Returns the number of entries, or -1 if they are more than `room`.
int64_t find_places(int64_t size, const Blocks *all, const int64_t *ends, const Strip *strips, int32_t *place_of,
                    int64_t room, int32_t *starts, int32_t *columns) {
    int64_t count = 0;
    for (int32_t row = 0; row < size; starts[++row] = count) {
        const Strip *first = strips + (row ? ends[row - 1] : 0), *last = strips + ends[row];
        const int64_t start = count;
        if (count + 1 >= room) return -1;
        columns[count++] = row, place_of[row] = place_of[-1] = INT32_MAX;
        for (const Strip *s = first; s < last; s++) {
            const Blocks *b = all + s->loop;
            if (count + b->width >= room) return -1;
            for (const int32_t *j = b->columns + s->cell * b->width, *end = j + b->width; j < end; j++)
                columns[count] = *j, count += place_of[*j] <= start, place_of[*j] = INT32_MAX;
        }
        // Each column's rank among the row's. For rows this short that is quicker than sorting.
        const int32_t length = count - start;
        int32_t unsorted[length];
        memcpy(unsorted, columns + start, sizeof unsorted);
        for (int32_t i = 0; i < length; i++) {
            int32_t place = start;
            for (int32_t k = 0; k < length; k++) place += unsorted[k] < unsorted[i];
            columns[place] = unsorted[i], place_of[unsorted[i]] = place + 1;
        }
        place_of[-1] = 0;
        for (const Strip *s = first; s < last; s++) {
            const Blocks *b = all + s->loop;
            int32_t *places = b->places + (s->cell * b->height + s->row) * b->width;
            for (int64_t j = 0; j < b->width; j++) places[j] = place_of[b->columns[s->cell * b->width + j]];
        }
    }
    return count;
}
