//! Ashlar's SQL: parser, dictionary, planner and executor.
