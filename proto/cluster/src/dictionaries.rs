//! How a fragment's dictionaries reach a node.
//!
//! A small one travels inside the plan. A large one is only named there. A node that lacks it refuses the fragment,
//! which is then sent again with the rows as frames, and the node keeps them for the queries that follow.

use tally_plan::dictionary::LoadId;
use tally_plan::{Contents, Plan};
use tally_types::{Code, Result};

use crate::Frame;

/// The error with which a node asks for the rows. It never reaches a user.
pub const DICTIONARY_NOT_CACHED: Code = Code::CACHE_DICTIONARY_UPDATE_FAIL;

const MOST_INLINE_BYTES: usize = 16 << 10;
const FRAME_ROWS: usize = 1 << 16;

/// The id of the frames that hold a load's rows. A statement has one loader, and the ids of its inputs are lower.
pub fn dictionary_frame_id(load: LoadId) -> u64 {
    (1 << 32) + load.number
}

/// Leaves only the names of a fragment's large dictionaries in it, and gives the frames for a node that lacks them.
pub(crate) fn detach_large(fragment: &mut Plan) -> Result<Vec<Frame>> {
    let mut detached = Vec::new();
    let mut frames = Vec::new();
    fragment.visit_lookups(&mut |lookup| {
        let dictionary = lookup.dictionary()?.clone();
        let rows = dictionary.rows_and_defaults();
        if rows.byte_size() <= MOST_INLINE_BYTES || !dictionary.is_whole_load() {
            return Ok(());
        }

        let load = dictionary.load;
        if !detached.contains(&load) {
            detached.push(load);
            let pieces = tally_exec::pieces(rows.clone(), rows.batch_rows(FRAME_ROWS));
            frames.extend(pieces.map(|piece| Frame::Block(dictionary_frame_id(load), piece)));
        }
        lookup.contents = Contents::Cached { load, shape: dictionary.shape.clone(), local: Some(dictionary) };
        Ok(())
    })?;
    Ok(frames)
}
