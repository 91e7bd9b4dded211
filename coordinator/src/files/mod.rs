//! The table function `file()`, which only `local` allows.

mod columns;
mod glob;
mod partitions;

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};

use columns::Columns;
use parking_lot::Mutex;
use tally_exec::{QueryContext, STACK_BYTES, Stream, contain_panic, lazy, stream_from};
use tally_plan::Plan;
use tally_planner::Table as Relation;
use tally_types::{Block, Error, Result, Settings, bail, error};
use tempfile::NamedTempFile;

use crate::table::{of_plan, parse_fields};

/// The calls of `file()` in one statement, by the ids of their `Plan::Input`s.
#[derive(Default)]
pub(crate) struct Files(Mutex<Vec<Arc<FileTable>>>);

/// The rows of one call.
struct FileTable {
    /// Never empty.
    files: Vec<InputFile>,
    format: String,
    columns: Columns,
}

#[derive(Clone)]
struct InputFile {
    path: PathBuf,
    size: u64,
    /// What a pipe gave. A pipe can be read only once, and a statement reads a file to infer its columns, and again for
    /// each mention.
    copy: Option<Arc<NamedTempFile>>,
}

/// A block, and the size of those of its columns that were read from a file.
type ReadBlock = (Block, usize);

impl Files {
    /// `file(path[, format[, structure]])`, given the values of its arguments. A pipe is copied into `temp_dir`.
    pub fn add(&self, words: &[String], temp_dir: &Path, ctx: &QueryContext) -> Result<Relation> {
        let ([path, ..], ..=3) = (words, words.len()) else {
            bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "Write file(path[, format[, 'name Type, ...']])");
        };
        let given = |index: usize| words.get(index).map(String::as_str).filter(|word| *word != "auto");

        let matches = matching_files(path, ctx)?;
        let format = match (given(1), &matches) {
            (Some(format), _) => format,
            (None, Some(files)) => common_format(path, files.iter().map(|file| file.path.as_path()))?,
            (None, None) => common_format(path, [Path::new(path)])?,
        };

        let is_many = matches.is_some();
        let files = match matches {
            Some(files) => files,
            None => vec![self.one_file(path.as_ref(), temp_dir, ctx)?],
        };
        let columns = Columns::new(&files, is_many, format, given(2).map(parse_fields).transpose()?, &ctx.settings)?;

        let mut tables = self.0.lock();
        let types = columns.fields.iter().map(|field| field.data_type.clone()).collect();
        let mut relation = of_plan(&columns.fields, Plan::Input { id: tables.len() as u32, types });
        for column in &mut relation.columns[columns.shown..] {
            column.hidden = true;
        }
        tables.push(Arc::new(FileTable { files, format: format.into(), columns }));
        Ok(relation)
    }

    /// An ordinary file, or a copy of all that a pipe gives.
    fn one_file(&self, path: &Path, temp_dir: &Path, ctx: &QueryContext) -> Result<InputFile> {
        const PIECE_BYTES: u64 = 1 << 20;
        if let Some(earlier) = self.0.lock().iter().map(|table| &table.files[0]).find(|file| file.path == path) {
            return Ok(earlier.clone());
        }

        let mut pipe: tally_formats::Input = match std::fs::metadata(path) {
            _ if path == Path::new("-") => Box::new(std::io::stdin()),
            Ok(kind) if !kind.is_file() => open(path)?,
            _ => return Ok(InputFile::ordinary(path.into())),
        };

        let mut copy = NamedTempFile::new_in(temp_dir)?;
        while std::io::copy(&mut pipe.by_ref().take(PIECE_BYTES), &mut copy)? > 0 {
            ctx.check()?;
        }
        Ok(InputFile { path: path.into(), size: copy.as_file().metadata()?.len(), copy: Some(Arc::new(copy)) })
    }

    /// Parses the files in turn on a thread of its own, a block ahead of the query.
    pub fn read(&self, id: u32, ctx: &Arc<QueryContext>) -> Result<Vec<Stream>> {
        let table = self.0.lock().get(id as usize).cloned().ok_or_else(|| Error::internal("an unknown input"))?;
        let ctx = ctx.clone();
        Ok(vec![lazy(move || {
            let (sender, receiver) = sync_channel(1);
            let settings = ctx.settings.clone();
            std::thread::Builder::new().name("file-reader".into()).stack_size(STACK_BYTES).spawn(move || {
                for file in &table.files {
                    if let Err(error) = contain_panic(|| table.send_blocks(file, &settings, &sender)) {
                        sender.send(Err(error.context(file.path.display()))).ok();
                        return;
                    }
                }
            })?;

            Ok(stream_from(move || {
                if ctx.has_read_enough() {
                    return Ok(None);
                }

                let read: Option<ReadBlock> = receiver.recv().ok().transpose()?;
                let Some((block, bytes)) = read else { return Ok(None) };
                ctx.record_read(block.rows, bytes)?;
                Ok(Some(block))
            }))
        })])
    }
}

/// The files of a folder or a pattern. `None` if the path names one file, as it does if one has that very name.
fn matching_files(path: &str, ctx: &QueryContext) -> Result<Option<Vec<InputFile>>> {
    let paths = match std::fs::metadata(path) {
        Ok(kind) if kind.is_dir() && path != "-" => glob::files_under(path.as_ref(), ctx)?,
        Err(_) if glob::has_wildcards(path) => glob::matching_files(path, ctx)?,
        _ => return Ok(None),
    };
    if paths.is_empty() {
        bail!(FILE_DOESNT_EXIST, "There is no file in {path}");
    }
    Ok(Some(paths.into_iter().map(InputFile::ordinary).collect()))
}

/// The format that the names of all the files agree on.
fn common_format<'a>(path: &str, files: impl IntoIterator<Item = &'a Path>) -> Result<&'static str> {
    let mut common = None;
    for file in files {
        let Some(format) = tally_formats::format_of_file(file) else {
            bail!(UNKNOWN_FORMAT, "The name of {} does not tell its format: write file(path, format)", file.display());
        };
        if let Some(other) = common.replace(format).filter(|other| *other != format) {
            bail!(UNKNOWN_FORMAT, "{path} has both {other} and {format} files: choose some, as with *.csv");
        }
    }
    common.ok_or_else(|| Error::internal("no files to read"))
}

impl FileTable {
    fn send_blocks(&self, file: &InputFile, settings: &Settings, sender: &SyncSender<Result<ReadBlock>>) -> Result<()> {
        let refuse = |_: &[u8], _: &tally_types::DataType| Err(Error::unsupported("An expression in a file"));
        let schema = self.columns.in_data();
        if schema.is_empty() {
            bail!(BAD_ARGUMENTS, "The structure must name a column of the files, and not only those of their folders");
        }

        for read in tally_formats::read_as(&self.format, self.columns.layout, file.open()?, &schema, settings, &refuse)?
        {
            let data = read?.block;
            let bytes = data.byte_size();
            let block = self.columns.complete(data, file, settings)?;
            sender.send(Ok((block, bytes))).map_err(|_| error!(ABORTED, "The query has stopped reading"))?;
        }
        Ok(())
    }
}

impl InputFile {
    /// A file that is missing is reported when it is opened.
    fn ordinary(path: PathBuf) -> InputFile {
        InputFile { size: std::fs::metadata(&path).map_or(0, |file| file.len()), path, copy: None }
    }

    fn open(&self) -> Result<tally_formats::Input> {
        let input = open(self.copy.as_ref().map_or(self.path.as_path(), |copy| copy.path()))?;

        // Any bytes may start RowBinary or Native, so there only the name can tell of compression.
        if tally_formats::is_compressed(&self.path) { tally_formats::decompressed(input) } else { Ok(input) }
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
