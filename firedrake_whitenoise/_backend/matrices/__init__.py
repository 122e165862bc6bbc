"""Matrix assembly that writes to precomputed offsets in place of calling MatSetValues, and uses SIMD."""
