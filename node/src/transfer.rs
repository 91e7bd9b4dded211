//! Moving parts between nodes: pushed when they are made, and fetched by whoever lacks them.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tally_cluster::{Frame, Frames, PartSource, StagedPart, StreamRequest, UniqueId, frames_of, next_frame, trace};
use tally_plan::TableId;
use tally_types::{Error, Result, bail, error};
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinHandle;
use tracing::Instrument;

use crate::Node;
use crate::folder::{Draft, names_in, remove_dir, safe_name};
use crate::store::{LocalPart, is_damage, open_part, verify_part};

const CHUNK_BYTES: u64 = 512 << 10;

/// A part in `tmp`, complete and not yet named.
pub(crate) struct Built {
    pub draft: Draft,
    pub table: TableId,
    pub placed_over: Option<u32>,
}

/// Sends a folder's files under the name `part`, leaving out the first bytes of those in `have_bytes`.
pub(crate) fn send_files(
    dir: &Path,
    part: &str,
    have_bytes: &[(String, u64)],
    send: &dyn Fn(Frame) -> Result<()>,
) -> Result<()> {
    for name in names_in(dir)? {
        let mut file = File::open(dir.join(&name))?;
        let skipped = have_bytes.iter().find(|(had, _)| *had == name).map_or(0, |(_, bytes)| *bytes);
        let mut left = file.metadata()?.len().saturating_sub(skipped);
        file.seek(SeekFrom::Start(skipped))?;
        while left > 0 {
            let mut data = vec![0; left.min(CHUNK_BYTES) as usize];
            file.read_exact(&mut data)?;
            left -= data.len() as u64;
            metrics::counter!("tallyhouse_part_transfer_sent_bytes_total").increment(data.len() as u64);
            send(Frame::File { part: part.to_string(), file: name.clone(), data: data.into() })?;
        }
    }
    Ok(())
}

fn append(dir: &Path, file: &str, data: &[u8]) -> Result<()> {
    Ok(File::options().create(true).append(true).open(dir.join(safe_name(file)?))?.write_all(data)?)
}

impl Node {
    /// The one way by which a part comes to be: it is named, synced here and streamed to the other replicas, and may
    /// be proposed once a majority has synced it.
    pub(crate) async fn replicate(self: &Arc<Self>, built: Vec<Built>) -> Result<Vec<StagedPart>> {
        if built.is_empty() {
            return Ok(Vec::new());
        }
        let adopted = self.work(move |node| built.iter().map(|built| node.adopt(built)).collect::<Result<Vec<_>>>());
        let (parts, staged): (Vec<_>, Vec<_>) = adopted.await?.into_iter().unzip();

        match self.copy_to_majority(&parts).await {
            Ok(holders) => {
                parts.iter().for_each(|part| self.holders.remember(part.id, &holders));
                Ok(staged)
            }
            Err(error) => {
                self.shard.released.lock().extend(parts.iter().map(|part| part.id));
                Err(error)
            }
        }
    }

    /// Gives the Raft ids of the replicas that have synced the parts, once those are a majority.
    pub(crate) async fn copy_to_majority(self: &Arc<Self>, parts: &[Arc<LocalPart>]) -> Result<BTreeSet<u64>> {
        let status = self.group.status();
        let mut quorum = self.quorum_of(&status.members);
        let copy = |member: &tally_consensus::Member| {
            let (node, member, parts) = (self.clone(), member.clone(), parts.to_vec());
            let span = trace::nested(|| tracing::info_span!("copy", to = member.address));
            // A task, so that the slowest replica still gets the parts after the others have answered.
            self.runtime.spawn(
                async move { (node.push(&member.address, status.group_id, parts).await, member) }.instrument(span),
            )
        };
        let mut copies: FuturesUnordered<_> = status.members.iter().map(copy).collect();
        let (mut is_own_done, mut failure) = (false, error!(NETWORK_ERROR, "this replica is in no group"));
        // This replica waits for its own copy too, since it is the likeliest to be read next.
        while (quorum.outcome().is_none() || !is_own_done)
            && let Some(copied) = copies.next().await
        {
            let (outcome, member) = copied.map_err(Error::internal)?;
            quorum.record(member.id, outcome.is_ok());
            is_own_done |= member.address == self.config.address;
            failure = outcome.err().unwrap_or(failure);
        }
        self.leave_behind(copies);

        if quorum.outcome() == Some(true) {
            return Ok(quorum.holders().clone());
        }
        if failure.code == tally_types::Code::NOT_ENOUGH_SPACE {
            return Err(failure);
        }
        bail!(TOO_FEW_LIVE_REPLICAS, "a majority could not store the part: {}", failure.message)
    }

    /// Lets copies finish that nobody waits for, up to a number. Each holds a thread and its parts, so a replica that
    /// hangs must not collect them. It fetches later what it was not sent.
    fn leave_behind<T: Send + 'static>(&self, copies: FuturesUnordered<JoinHandle<T>>) {
        for copy in copies {
            match self.stragglers.clone().try_acquire_owned() {
                Ok(place) => self.spawn(async move {
                    let _ = copy.await;
                    drop(place);
                }),
                Err(_) => copy.abort(),
            }
        }
    }

    fn adopt(&self, built: &Built) -> Result<(Arc<LocalPart>, StagedPart)> {
        let local = self.store.adopt(self.new_part_id(), &built.draft)?;
        let part = local.open()?;
        let staged = StagedPart {
            id: local.id,
            table: built.table,
            partition_id: part.manifest.partition_id.clone(),
            partition: part.manifest.partition_values.clone(),
            rows: part.manifest.rows,
            bytes: part.manifest.bytes,
            placed_over: built.placed_over,
        };
        Ok((local, staged))
    }

    async fn push(self: &Arc<Self>, address: &str, group_id: u64, parts: Vec<Arc<LocalPart>>) -> Result<()> {
        if address == self.config.address {
            return self.work(move |node| node.store.sync(&parts)).await;
        }
        let files = self.workers.produce(move |send| {
            parts.iter().try_for_each(|part| send_files(&part.dir, &part.id.to_string(), &[], send))
        });
        next_frame(&mut self.router.node(address).await?.stream(StreamRequest::Store { group_id }, files).await?)
            .await
            .map(drop)
    }

    pub(crate) fn transfer_permit(&self) -> Result<OwnedSemaphorePermit> {
        let permit = self.transfers.clone().try_acquire_owned();
        permit.map_err(|_| error!(NETWORK_ERROR, "{} has too many part transfers under way", self.config.address))
    }

    /// Ends its answer only when the parts have passed their checksums and are synced.
    pub(crate) fn receive_staged(self: Arc<Self>, group_id: u64, input: Frames) -> Result<Frames> {
        if group_id != self.group.status().group_id {
            bail!(NETWORK_ERROR, "{} has not joined the shard", self.config.address);
        }
        let (node, permit) = (self.clone(), self.transfer_permit()?);
        Ok(self.workers.produce(move |_| {
            let _permit = permit;
            let adopt =
                |(name, draft): &(String, Draft)| node.store.adopt(name.parse().map_err(Error::internal)?, draft);
            let parts = node.receive_parts(input)?.iter().map(adopt).collect::<Result<Vec<_>>>()?;
            node.store.sync(&parts).map(|()| node.shard.changed.notify_waiters())
        }))
    }

    /// Writes each part of a stream to a draft, and checks it. Blocks.
    pub(crate) fn receive_parts(&self, mut input: Frames) -> Result<Vec<(String, Draft)>> {
        let mut parts: Vec<(String, Draft)> = Vec::new();
        while let Some(Frame::File { part, file, data }) = self.runtime.block_on(next_frame(&mut input))? {
            self.check_space(data.len() as u64)?;
            if parts.last().is_none_or(|(name, _)| *name != part) {
                parts.push((safe_name(&part)?.to_string(), self.folder.draft()?));
            }
            let _watched = self.folder.monitor.watch(data.len() as u64);
            parts.last().map_or(Ok(()), |(_, draft)| append(draft.path(), &file, &data))?;
        }
        parts.iter().try_for_each(|(_, draft)| verify_part(draft.path()).map(drop))?;
        Ok(parts)
    }

    pub(crate) fn serve_download(
        self: Arc<Self>,
        source: PartSource,
        have_bytes: Vec<(String, u64)>,
    ) -> Result<Frames> {
        let absent = || error!(NO_SUCH_DATA_PART, "{} does not have the part", self.config.address);
        let (held, dir) = match source {
            PartSource::Stored(id) => {
                self.store.get(id).map(|part| (Some(part.clone()), part.dir.clone())).ok_or_else(absent)?
            }
            PartSource::Detached { table, name } => (None, self.folder.detached(table).join(safe_name(&name)?)),
        };
        let permit = self.transfer_permit()?;
        Ok(self.workers.produce(move |send| {
            let _held = (held, permit);
            open_part(&dir)?;
            send_files(&dir, "part", &have_bytes, send)
        }))
    }

    /// Brings a part into `draft`, going on from whatever a broken attempt left there, and checks it. Blocks.
    pub(crate) fn download(&self, address: &str, source: PartSource, draft: &Draft) -> Result<()> {
        let dir = draft.path();
        let size = |name: String| Ok((name.clone(), fs::metadata(dir.join(name))?.len()));
        let have_bytes = names_in(dir)?.into_iter().map(size).collect::<Result<_>>()?;
        let (peer, request) =
            (self.runtime.block_on(self.router.node(address))?, StreamRequest::Download { source, have_bytes });
        let mut frames = self.runtime.block_on(peer.stream(request, frames_of(Vec::new())))?;
        let (started, mut bytes) = (Instant::now(), 0);
        while let Some(Frame::File { file, data, .. }) = self.runtime.block_on(next_frame(&mut frames))? {
            if self.stop.is_cancelled() {
                return Err(crate::workers::stopping());
            }
            self.check_space(data.len() as u64)?;
            append(dir, &file, &data)?;
            bytes += data.len();
            let due = Duration::from_secs_f64(bytes as f64 / self.config.fetch_bytes_per_second as f64);
            std::thread::sleep(due.saturating_sub(started.elapsed()));
        }
        let checked = verify_part(dir).map(drop);
        if checked.as_ref().is_err_and(is_damage) {
            remove_dir(dir)?;
            fs::create_dir(dir)?;
        }
        checked
    }

    /// Gets a part that the log names from any replica that has it. Blocks.
    pub(crate) fn fetch(&self, id: UniqueId, draft: &Draft, peers: &[String]) -> Result<()> {
        let mut outcome = Err(error!(NO_SUCH_DATA_PART, "No other replica has the part"));
        for peer in peers {
            outcome = outcome.or_else(|_| self.download(peer, PartSource::Stored(id), draft));
        }
        outcome?;
        self.store.sync(&[self.store.adopt(id, draft)?])?;
        metrics::counter!("tallyhouse_parts_fetched_total").increment(1);
        self.shard.changed.notify_waiters();
        Ok(())
    }
}
