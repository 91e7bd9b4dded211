//! Parquet and Arrow out.

use arrow_ipc::writer::{FileWriter, StreamWriter};
use parquet::arrow::ArrowWriter;
use parquet::basic::{Compression, ZstdLevel};
use parquet::file::properties::WriterProperties;
use tally_types::{Block, Field, Result, Settings};

use super::parquet::refusal;
use super::to_arrow::ArrowMapping;
use crate::Summary;
use crate::format::Format;
use crate::output::Output;

/// A row group is held in memory until it is whole.
const ROW_GROUP_BYTES: usize = 64 << 20;

enum Encoder {
    Parquet(Box<ArrowWriter<Vec<u8>>>),
    File(Box<FileWriter<Vec<u8>>>),
    Stream(Box<StreamWriter<Vec<u8>>>),
}

pub(crate) struct ColumnarOutput {
    mapping: ArrowMapping,
    encoder: Encoder,
}

impl ColumnarOutput {
    pub fn new(format: Format, schema: &[Field], settings: &Settings) -> Result<Self> {
        let is_parquet = format == Format::Parquet;
        let mapping = ArrowMapping {
            schema: schema.to_vec(),
            zone: settings.session_timezone.clone(),
            strings_are_text: if is_parquet {
                settings.output_format_parquet_string_as_string
            } else {
                settings.output_format_arrow_string_as_string
            },
            has_seconds: !is_parquet,
        };

        // The Arrow schema is that of an empty batch.
        let schema = mapping.batch(&Block::empty(schema))?.schema();
        let encoder = match format {
            Format::Parquet => {
                let properties = WriterProperties::builder().set_compression(Compression::ZSTD(ZstdLevel::default()));
                let writer = ArrowWriter::try_new(Vec::new(), schema, Some(properties.build())).map_err(refusal)?;
                Encoder::Parquet(writer.into())
            }
            Format::Arrow => Encoder::File(FileWriter::try_new(Vec::new(), &schema)?.into()),
            _ => Encoder::Stream(StreamWriter::try_new(Vec::new(), &schema)?.into()),
        };
        Ok(ColumnarOutput { mapping, encoder })
    }

    /// The encoders count their own offsets, so what they have written can be taken from under them.
    fn drain(&mut self, out: &mut Vec<u8>) {
        out.append(match &mut self.encoder {
            Encoder::Parquet(writer) => writer.inner_mut(),
            Encoder::File(writer) => writer.get_mut(),
            Encoder::Stream(writer) => writer.get_mut(),
        });
    }
}

impl Output for ColumnarOutput {
    fn block(&mut self, block: &Block, out: &mut Vec<u8>) -> Result<()> {
        let batch = self.mapping.batch(block)?;
        match &mut self.encoder {
            Encoder::Parquet(writer) => {
                writer.write(&batch).map_err(refusal)?;
                if writer.memory_size() > ROW_GROUP_BYTES {
                    writer.flush().map_err(refusal)?;
                }
            }
            Encoder::File(writer) => writer.write(&batch)?,
            Encoder::Stream(writer) => writer.write(&batch)?,
        }
        self.drain(out);
        Ok(())
    }

    fn finish(&mut self, _summary: &Summary, out: &mut Vec<u8>) -> Result<()> {
        match &mut self.encoder {
            Encoder::Parquet(writer) => drop(writer.finish().map_err(refusal)?),
            Encoder::File(writer) => writer.finish()?,
            Encoder::Stream(writer) => writer.finish()?,
        }
        self.drain(out);
        Ok(())
    }
}
