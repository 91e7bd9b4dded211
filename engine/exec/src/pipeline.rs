//! Streams of blocks, and reading several at once.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use tally_types::{Block, Error, Result};

use crate::QueryContext;

/// Work happens as a stream is read, and stops when it is dropped. After an error it is not read again.
pub type Stream = Box<dyn Iterator<Item = Result<Block>> + Send>;

/// Gives the totals row. Called once, after the streams have been read to their ends.
pub type Totals = Box<dyn FnOnce() -> Result<Option<Block>> + Send>;

/// The stack of every thread that runs a query. Expressions are evaluated recursively, to a depth that the parser bounds.
pub const STACK_BYTES: usize = 64 << 20;

/// How long a pool keeps a thread that has no work. The allocator holds on to a thread's free memory until it ends.
pub const THREAD_KEEP_ALIVE: std::time::Duration = std::time::Duration::from_secs(2);

/// An operator's output: streams that may be read in parallel or one after another, in any order.
pub struct Pipeline {
    pub streams: Vec<Stream>,
    pub totals: Option<Totals>,
}

impl Pipeline {
    /// These streams, without totals.
    pub fn new(streams: Vec<Stream>) -> Self {
        Pipeline { streams, totals: None }
    }

    /// One stream of these blocks.
    pub fn from_blocks(blocks: Vec<Block>) -> Self {
        Pipeline::new(vec![Box::new(blocks.into_iter().map(Ok))])
    }

    /// Puts each stream through `wrap`.
    pub fn map_streams(self, wrap: impl FnMut(Stream) -> Stream) -> Self {
        Pipeline { streams: self.streams.into_iter().map(wrap).collect(), totals: self.totals }
    }

    /// All rows as one stream, in no fixed order if there were several.
    pub fn into_stream(self) -> (Stream, Option<Totals>) {
        (interleave(self.streams), self.totals)
    }

    /// Reads everything, each stream on its own thread. `admit` sees each block first, and may refuse it.
    pub fn collect(self, ctx: &Arc<QueryContext>, admit: impl Fn(&Block) -> Result<()> + Sync) -> Result<Collected> {
        let read = |stream: Stream| {
            let admitted = |block: Result<Block>| block.and_then(|block| admit(&block).map(|()| block));
            stream.map(admitted).collect::<Result<Vec<_>>>()
        };

        let blocks = in_parallel(self.streams, ctx, read)?.into_iter().flatten().collect();
        let totals = match self.totals {
            Some(totals) => totals()?,
            None => None,
        };
        Ok(Collected { blocks, totals })
    }
}

/// All that a [`Pipeline`] gave.
pub struct Collected {
    pub blocks: Vec<Block>,
    pub totals: Option<Block>,
}

/// A stream that `open` makes when it is first read.
pub fn lazy(open: impl FnOnce() -> Result<Stream> + Send + 'static) -> Stream {
    Box::new(
        std::iter::once_with(open).flat_map(|opened| opened.unwrap_or_else(|error| Box::new([Err(error)].into_iter()))),
    )
}

/// Transforms each block, and leaves out those that come out empty.
pub fn map_blocks(stream: Stream, mut transform: impl FnMut(Block) -> Result<Block> + Send + 'static) -> Stream {
    Box::new(stream.map(move |block| transform(block?)).filter(|block| !block.as_ref().is_ok_and(Block::is_empty)))
}

/// A stream of what `next` returns, up to its first `None` or error.
pub fn stream_from(next: impl FnMut() -> Result<Option<Block>> + Send + 'static) -> Stream {
    let mut next = Some(next);
    Box::new(std::iter::from_fn(move || {
        let item = next.as_mut()?().transpose();
        if !matches!(item, Some(Ok(_))) {
            // Dropping the closure frees what it holds, without waiting for the reader to drop the stream.
            next = None;
        }
        item
    }))
}

/// Runs `work`, turning a panic into an error so that a bug costs one query and not the process.
pub fn contain_panic<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        if let Some(error) = panic.downcast_ref::<Error>() {
            return Err(error.clone());
        }
        let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(Error::internal(text.unwrap_or("a panic")))
    })
}

fn worker() -> std::thread::Builder {
    std::thread::Builder::new().name("query-worker".into()).stack_size(STACK_BYTES)
}

/// Runs `work` on every item at once, one thread each, and gives the results in order.
///
/// With several items a failure stops the whole query, so that the other threads give up at their next check.
pub fn in_parallel<I: Send, T: Send>(
    items: Vec<I>,
    ctx: &QueryContext,
    work: impl Fn(I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    if items.len() <= 1 {
        return items.into_iter().map(work).collect();
    }

    let run = |item| contain_panic(|| work(item)).inspect_err(|error| ctx.cancellation.fail(error.clone()));
    std::thread::scope(|scope| {
        // The first item runs on this thread.
        let mut items = items.into_iter();
        let first = items.next();
        let others: Vec<_> = items.map(|item| worker().spawn_scoped(scope, || run(item))).collect();
        let joined = others.into_iter().map(|thread| thread?.join().map_err(|_| Error::internal("a worker died"))?);
        first.map(&run).into_iter().chain(joined).collect()
    })
}

/// Reads each stream on its own thread, one block ahead of the reader.
pub fn interleave(mut streams: Vec<Stream>) -> Stream {
    if streams.len() <= 1 {
        return streams.pop().unwrap_or_else(|| Box::new(std::iter::empty()));
    }

    lazy(move || {
        let (sender, receiver) = crossbeam_channel::bounded(streams.len());
        for mut stream in streams {
            let sender = sender.clone();
            worker().spawn(move || {
                while let Some(item) = contain_panic(|| stream.next().transpose()).transpose() {
                    let failed = item.is_err();
                    if sender.send(item).is_err() || failed {
                        return;
                    }
                }
            })?;
        }
        Ok(Box::new(receiver.into_iter()))
    })
}
