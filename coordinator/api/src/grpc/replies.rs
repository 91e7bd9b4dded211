//! Turns a statement's events into the replies of a call.

use std::time::Duration;

use futures::{Stream, StreamExt, stream};
use tally_exec::Counts;
use tally_proto::clickhouse::{Exception, NameAndType, Progress, Result as Reply, Stats};
use tally_types::{Code, Error, error};

use super::MAX_MESSAGE_BYTES;
use super::request::Call;
use crate::job::Event;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

pub(super) fn failure(error: &Error) -> Reply {
    let exception = Exception {
        code: error.code.0,
        name: error.code.name().into(),
        display_text: error.to_string(),
        stack_trace: String::new(),
    };
    Reply { exception: Some(exception), cancelled: error.code == Code::QUERY_WAS_CANCELLED, ..Reply::default() }
}

fn reply_to(event: Event, sends_columns: bool) -> Reply {
    let mut reply = Reply::default();
    match event {
        Event::Started(result) => {
            reply.output_format = result.format;
            reply.time_zone = result.settings.session_timezone.name().into();
            if sends_columns {
                for field in result.schema {
                    reply.output_columns.push(NameAndType { name: field.name, r#type: field.data_type.to_string() });
                }
            }
        }
        Event::Output(bytes) => reply.output = bytes,
        Event::Totals(bytes) => reply.totals = bytes,
        Event::Extremes(bytes) => reply.extremes = bytes,
        Event::Finished { outcome: Err(error), .. } => return failure(&error),
        Event::Finished { outcome: Ok(statistics), blocks } => {
            reply.stats = Some(Stats {
                rows: statistics.result_rows,
                blocks,
                allocated_bytes: statistics.result_bytes,
                applied_limit: statistics.rows_before_limit.is_some(),
                rows_before_limit: statistics.rows_before_limit.unwrap_or_default(),
            });
        }
    }
    reply
}

fn progress(counts: Counts) -> Progress {
    let Counts { read_rows, read_bytes, total_rows_to_read, written_rows, written_bytes, .. } = counts;
    Progress { read_rows, read_bytes, total_rows_to_read, written_rows, written_bytes }
}

/// What a call's next reply is about.
enum Stage {
    /// The statement, with the progress that has been reported.
    Running(Call, Counts),
    /// What the client has sent beyond its statement, if anything.
    Succeeded(Call),
    Ended,
}

/// A reply for each event, and for progress between them. The first carries the query's id.
pub(super) fn stream(call: Call) -> impl Stream<Item = Reply> {
    stream::unfold(Stage::Running(call, Counts::default()), async |stage| {
        let (mut call, reported) = match stage {
            Stage::Running(call, reported) => (call, reported),
            Stage::Succeeded(mut call) => return Some((failure(&call.refusal().await?), Stage::Ended)),
            Stage::Ended => return None,
        };

        loop {
            let event = tokio::time::timeout(PROGRESS_INTERVAL, call.job.next()).await.ok();

            // A reply carries only the progress since the one before.
            let counts = call.job.handle.progress.counts();
            let increase = progress(counts.since(&reported));
            let has_progress = increase != Progress::default();
            if event.is_none() && !has_progress {
                continue;
            }

            let is_finished = matches!(event, Some(Event::Finished { .. }));
            let mut reply = event.map(|event| reply_to(event, call.sends_columns)).unwrap_or_default();
            reply.progress = has_progress.then_some(increase);
            reply.query_id = std::mem::take(&mut call.query_id);

            let next = match &reply.exception {
                Some(_) => Stage::Ended,
                None if is_finished => Stage::Succeeded(call),
                None => Stage::Running(call, counts),
            };
            return Some((reply, next));
        }
    })
}

/// All the replies as one.
pub(super) async fn merge(mut replies: impl Stream<Item = Reply> + Unpin) -> Reply {
    let mut all = Reply::default();
    let mut output = Vec::new();
    while let Some(reply) = replies.next().await {
        output.extend_from_slice(&reply.output);
        if output.len() > MAX_MESSAGE_BYTES {
            let limit = MAX_MESSAGE_BYTES >> 20;
            let error = error!(TOO_MANY_BYTES, "The result is over {limit} MiB; call a method that streams its output");
            return Reply { query_id: all.query_id, ..failure(&error) };
        }

        if let Some(new) = reply.progress {
            let sum = all.progress.get_or_insert_default();
            sum.read_rows += new.read_rows;
            sum.read_bytes += new.read_bytes;
            sum.total_rows_to_read += new.total_rows_to_read;
            sum.written_rows += new.written_rows;
            sum.written_bytes += new.written_bytes;
        }

        // Each of these is set in one reply at most.
        all.query_id += &reply.query_id;
        all.time_zone += &reply.time_zone;
        all.output_format += &reply.output_format;
        all.output_columns.extend(reply.output_columns);
        all.totals = all.totals.max(reply.totals);
        all.extremes = all.extremes.max(reply.extremes);

        // The last reply tells the outcome.
        all.stats = reply.stats;
        all.exception = reply.exception;
        all.cancelled = reply.cancelled;
    }
    Reply { output: output.into(), ..all }
}
