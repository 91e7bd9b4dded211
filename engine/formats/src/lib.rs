//! Blocks as bytes and back, in ClickHouse's formats, streamed in both directions.
//!
//! A reader never changes a value to make it fit: it stores what the data says, or fails and says where. Nothing here
//! knows of SQL, tables or transports; the expressions of Values go to a callback.

mod binary;
mod columnar;
mod compression;
mod format;
mod input;
mod json_text;
mod output;

pub use binary::packet::{BlockEncoding, ReceivedBlock};
pub use compression::blocks::BlockMethod;
pub use compression::{Codec, Compressor};
pub use format::{
    FormatInfo, check_input, check_output, content_type, format_of_file, format_of_path, formats, is_compressed,
};
pub use input::{
    Evaluate, Inferred, Input, InputBlock, Layout, Reader, decompressed, infer, infer_exact, infer_schema, infer_type,
    read, read_as, read_text,
};
pub use output::{Summary, Writer};
