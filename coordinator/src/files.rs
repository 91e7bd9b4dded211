//! The table function `file()`, which only `local` allows.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};

use parking_lot::Mutex;
use tally_exec::{QueryContext, STACK_BYTES, Stream, contain_panic, lazy, stream_from};
use tally_plan::Plan;
use tally_planner::Table as Relation;
use tally_types::{Block, Error, Result, Schema, Settings, bail, error};
use tempfile::NamedTempFile;

use crate::table::{of_plan, parse_fields};

/// The files that one statement names, by the ids of their `Plan::Input`s.
#[derive(Default)]
pub(crate) struct Files(Mutex<Vec<InputFile>>);

#[derive(Clone)]
struct InputFile {
    path: String,
    /// What a pipe gave. A pipe can be read only once, and a statement reads a file to infer its columns, and again for
    /// each mention.
    copy: Option<Arc<NamedTempFile>>,
    format: String,
    schema: Schema,
}

impl Files {
    /// `file(path[, format[, structure]])`, given the values of its arguments. A pipe is copied into `temp_dir`.
    pub fn add(&self, words: &[String], temp_dir: &Path, ctx: &QueryContext) -> Result<Relation> {
        let ([path, ..], ..=3) = (words, words.len()) else {
            bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "Write file(path[, format[, 'name Type, ...']])");
        };
        let given = |index: usize| words.get(index).map(String::as_str).filter(|word| *word != "auto");
        let Some(format) = given(1).or_else(|| tally_formats::format_of_path(path)) else {
            bail!(UNKNOWN_FORMAT, "The name of {path} does not tell its format: write file(path, format)");
        };

        let copy = self.copy_of_pipe(path, temp_dir, ctx)?;
        let mut source = InputFile { path: path.clone(), copy, format: format.into(), schema: Vec::new() };
        source.schema = match given(2) {
            Some(structure) => parse_fields(structure)?,
            None => tally_formats::infer_schema(format, source.open()?, &ctx.settings)
                .map_err(|error| error.context(path))?,
        };

        let mut files = self.0.lock();
        let types = source.schema.iter().map(|field| field.data_type.clone()).collect();
        let relation = of_plan(&source.schema, Plan::Input { id: files.len() as u32, types });
        files.push(source);
        Ok(relation)
    }

    /// A file with all that a pipe gives. None for an ordinary file.
    fn copy_of_pipe(&self, path: &str, temp_dir: &Path, ctx: &QueryContext) -> Result<Option<Arc<NamedTempFile>>> {
        const PIECE_BYTES: u64 = 1 << 20;
        if let Some(earlier) = self.0.lock().iter().find(|source| source.path == path) {
            return Ok(earlier.copy.clone());
        }

        let mut pipe: tally_formats::Input = match std::fs::metadata(path) {
            _ if path == "-" => Box::new(std::io::stdin()),
            Ok(kind) if kind.is_dir() => bail!(CANNOT_OPEN_FILE, "{path} is a folder"),
            Ok(kind) if !kind.is_file() => open(path.as_ref())?,
            _ => return Ok(None),
        };

        let mut copy = NamedTempFile::new_in(temp_dir)?;
        while std::io::copy(&mut pipe.by_ref().take(PIECE_BYTES), &mut copy)? > 0 {
            ctx.check()?;
        }
        Ok(Some(Arc::new(copy)))
    }

    /// Parses a file on a thread of its own, a block ahead of the query.
    pub fn read(&self, id: u32, ctx: &Arc<QueryContext>) -> Result<Vec<Stream>> {
        let source = self.0.lock().get(id as usize).cloned().ok_or_else(|| Error::internal("an unknown input"))?;
        let ctx = ctx.clone();
        Ok(vec![lazy(move || {
            let (sender, receiver) = sync_channel(1);
            let settings = ctx.settings.clone();
            std::thread::Builder::new().name("file-reader".into()).stack_size(STACK_BYTES).spawn(move || {
                if let Err(error) = contain_panic(|| source.send_blocks(&settings, &sender)) {
                    sender.send(Err(error.context(&source.path))).ok();
                }
            })?;

            Ok(stream_from(move || {
                let block: Option<Block> = receiver.recv().ok().transpose()?;
                if let Some(block) = &block {
                    ctx.record_read(block.rows, block.byte_size())?;
                }
                Ok(block)
            }))
        })])
    }
}

impl InputFile {
    fn open(&self) -> Result<tally_formats::Input> {
        open(self.copy.as_ref().map_or(self.path.as_ref(), |copy| copy.path()))
    }

    fn send_blocks(&self, settings: &Settings, sender: &SyncSender<Result<Block>>) -> Result<()> {
        let refuse = |_: &[u8], _: &tally_types::DataType| Err(Error::unsupported("An expression in a file"));
        for read in tally_formats::read(&self.format, self.open()?, &self.schema, settings, &refuse)? {
            if sender.send(Ok(read?.block)).is_err() {
                break;
            }
        }
        Ok(())
    }
}

fn open(path: &Path) -> Result<tally_formats::Input> {
    let opened = File::open(path);
    let path = path.display();
    match opened {
        Ok(file) => Ok(Box::new(file)),
        Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => {
            Err(error!(FILE_DOESNT_EXIST, "There is no file {path}"))
        }
        Err(cause) => Err(error!(CANNOT_OPEN_FILE, "{path} cannot be read: {cause}")),
    }
}
