//! Arrow's file format. Only the footer can be trusted to lead through it: Polars writes the leading schema without a
//! stream's mark, and a dictionary after the batches that use it.

use arrow_array::RecordBatch;
use arrow_buffer::Buffer;
use arrow_ipc::reader::FileDecoder;
use arrow_ipc::{Block as Extent, MetadataVersion};
use arrow_schema::SchemaRef;
use tally_types::{Result, bail};

use super::ipc::{check_frame, malformed, within_limit};
use crate::Input;
use crate::input::spool::Spool;

/// A file starts and ends with this.
pub(super) const MAGIC: &[u8] = b"ARROW1";

pub(super) struct ArrowFile {
    spool: Spool,
    decoder: FileDecoder,
    /// Where the batches lie that are still to be read.
    batches: std::vec::IntoIter<Extent>,
}

/// The footer, which is followed by its length and the magic word.
fn read_footer(spool: &Spool) -> Result<Vec<u8>> {
    const TRAILER_BYTES: usize = 4 + MAGIC.len();
    let end = spool.length.saturating_sub(TRAILER_BYTES as u64);
    let trailer = spool.bytes(end, (spool.length - end) as usize)?;
    let Some((length, MAGIC)) = trailer.split_first_chunk() else {
        bail!(CANNOT_READ_ALL_DATA, "The Arrow data is cut short");
    };

    let length = within_limit(i32::from_le_bytes(*length).into())?;
    let start = end.checked_sub(length as u64).ok_or_else(|| malformed("its footer is longer than itself"))?;
    Ok(spool.bytes(start, length)?)
}

/// One message with its body, and the bytes that it takes once it is decompressed.
fn read_frame(spool: &Spool, extent: &Extent) -> Result<(Buffer, usize)> {
    let body_start = within_limit(extent.metaDataLength().into())?;
    let length = body_start + within_limit(extent.bodyLength())?;
    let frame = spool.bytes(u64::try_from(extent.offset()).map_err(malformed)?, length)?;
    let decoded_bytes = check_frame(&frame, body_start)?;
    Ok((frame.into(), decoded_bytes))
}

impl ArrowFile {
    /// Reads the schema and all the dictionaries.
    pub fn open(input: Input) -> Result<(Self, SchemaRef)> {
        let spool = Spool::new(input)?;
        let footer = read_footer(&spool)?;
        let footer = arrow_ipc::root_as_footer(&footer).map_err(malformed)?;
        let schema = footer.schema().ok_or_else(|| malformed("it has no schema"))?;
        let schema: SchemaRef = arrow_ipc::convert::try_fb_to_schema(schema)?.into();

        // Each message states its own version, and under V1 the decoder does not compare that with the footer's.
        let mut decoder = FileDecoder::new(schema.clone(), MetadataVersion::V1);
        let mut dictionary_bytes = 0;
        for extent in footer.dictionaries().into_iter().flatten() {
            let (frame, decoded_bytes) = read_frame(&spool, extent)?;
            dictionary_bytes = within_limit((dictionary_bytes + decoded_bytes) as i64)?;
            decoder.read_dictionary(extent, &frame)?;
        }

        let batches = footer.recordBatches().ok_or_else(|| malformed("it has no list of batches"))?;
        let batches: Vec<Extent> = batches.iter().copied().collect();
        Ok((ArrowFile { spool, decoder, batches: batches.into_iter() }, schema))
    }

    pub fn next(&mut self) -> Result<Option<RecordBatch>> {
        let Some(extent) = self.batches.next() else { return Ok(None) };
        let (frame, _) = read_frame(&self.spool, &extent)?;
        let batch = self.decoder.read_record_batch(&extent, &frame)?;
        batch.map(Some).ok_or_else(|| malformed("its footer lists a batch that is none"))
    }
}
