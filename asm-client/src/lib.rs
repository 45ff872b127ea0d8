//! Striped, mirrored and verified access to Ashlar's ASM files.
