// The shape of a piece's factor A. It has WIDTH columns, and SIZES rows for the cells that meet in it.
// It is stored cell by cell, each column by column, but of the first cell only the lower triangle.
#include <stdint.h>

static const int size[] = {SIZES};
enum { SIDES = sizeof size / sizeof *size, TRIANGLE = FIRST * (FIRST + 1) / 2 };
enum { STRIDE = TRIANGLE + WIDTH * (ROWS - FIRST) };
