//! Analysis, planning and the split into shard and final stage.
