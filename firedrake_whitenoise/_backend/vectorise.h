// Turns the vectorisation of loops back on for gcc 15 and later, for which compilation.py turns it off.
// Those compilers get outer loops wrong, so a file that includes this must mark with SCALAR each loop that has
// exactly one other loop in it, unless that one is unrolled completely.
#if __GNUC__ >= 15 && !defined(__clang__)
#pragma GCC optimize("tree-loop-vectorize")
#define SCALAR _Pragma("GCC novector")
#else
#define SCALAR
#endif
