//! Moving parts between nodes: pushed when they are made, and fetched by whoever lacks them.

use std::collections::BTreeSet;
use std::fs;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tally_cluster::{Frame, Frames, PartSource, StreamRequest, UniqueId, frames_of, next_frame, trace};
use tally_consensus::Member;
use tally_types::{Code, Error, Result, bail, error};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinHandle;
use tracing::Instrument;

use crate::config::NodeConfig;
use crate::disk::files::{names_in, remove_dir, safe_name};
use crate::disk::folder::{Draft, Folder};
use crate::disk::store::{LocalPart, Store, is_damage, open_part, verify_part};
use crate::lifecycle::Lifecycle;
use crate::raft::shard::Shard;
use crate::resources::Resources;
use crate::workers::{Workers, stopping};

const CHUNK_BYTES: u64 = 512 << 10;
const MOST_TRANSFERS: usize = 256;
const MOST_STRAGGLERS: usize = 64;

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

/// Both ends of the streams that carry parts' files.
pub(crate) struct Transfers {
    config: Arc<NodeConfig>,
    folder: Arc<Folder>,
    store: Arc<Store>,
    workers: Arc<Workers>,
    lifecycle: Arc<Lifecycle>,
    shard: Arc<Shard>,

    permits: Arc<Semaphore>,
    /// For the copies of parts that are still under way when a majority has them.
    stragglers: Arc<Semaphore>,
}

impl Transfers {
    pub fn new(resources: &Resources, shard: &Arc<Shard>) -> Arc<Self> {
        Arc::new(Transfers {
            config: resources.config.clone(),
            folder: resources.folder.clone(),
            store: resources.store.clone(),
            workers: resources.workers.clone(),
            lifecycle: resources.lifecycle.clone(),
            shard: shard.clone(),
            permits: Arc::new(Semaphore::new(MOST_TRANSFERS)),
            stragglers: Arc::new(Semaphore::new(MOST_STRAGGLERS)),
        })
    }

    /// Gives the Raft ids of the replicas that have synced the parts, once those are a majority.
    pub async fn copy_to_majority(self: &Arc<Self>, parts: &[Arc<LocalPart>]) -> Result<BTreeSet<u64>> {
        let status = self.shard.group.status();
        let mut quorum = self.shard.quorum_of(&status.members);

        let copy = |member: &Member| {
            let this = self.clone();
            let member = member.clone();
            let parts = parts.to_vec();
            let span = trace::nested(|| tracing::info_span!("copy", to = member.address));
            // A task, so that the slowest replica still gets the parts after the others have answered.
            self.lifecycle.runtime.spawn(
                async move { (this.push(&member.address, status.group_id, parts).await, member) }.instrument(span),
            )
        };

        let mut copies: FuturesUnordered<_> = status.members.iter().map(copy).collect();
        let mut is_own_done = false;
        let mut failure = error!(NETWORK_ERROR, "this replica is in no group");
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
        if failure.code == Code::NOT_ENOUGH_SPACE {
            return Err(failure);
        }
        bail!(TOO_FEW_LIVE_REPLICAS, "a majority could not store the part: {}", failure.message)
    }

    /// Lets copies finish that nobody waits for, up to a number. Each holds a thread and its parts, so a replica that
    /// hangs must not collect them. It fetches later what it was not sent.
    fn leave_behind<T: Send + 'static>(&self, copies: FuturesUnordered<JoinHandle<T>>) {
        for copy in copies {
            match self.stragglers.clone().try_acquire_owned() {
                Ok(place) => self.lifecycle.spawn(async move {
                    let _ = copy.await;
                    drop(place);
                }),
                Err(_) => copy.abort(),
            }
        }
    }

    async fn push(self: &Arc<Self>, address: &str, group_id: u64, parts: Vec<Arc<LocalPart>>) -> Result<()> {
        if address == self.config.address {
            return self.workers.run_on(self, move |this| this.store.sync(&parts)).await;
        }
        let files = self.workers.produce(move |send| {
            parts.iter().try_for_each(|part| send_files(&part.dir, &part.id.to_string(), &[], send))
        });
        let peer = self.shard.router.node(address).await?;
        let mut answer = peer.stream(StreamRequest::Store { group_id }, files).await?;
        next_frame(&mut answer).await.map(drop)
    }

    pub fn permit(&self) -> Result<OwnedSemaphorePermit> {
        let permit = self.permits.clone().try_acquire_owned();
        permit.map_err(|_| error!(NETWORK_ERROR, "{} has too many part transfers under way", self.config.address))
    }

    /// Ends its answer only when the parts have passed their checksums and are synced.
    pub fn receive_staged(self: Arc<Self>, group_id: u64, input: Frames) -> Result<Frames> {
        if group_id != self.shard.group.status().group_id {
            bail!(NETWORK_ERROR, "{} has not joined the shard", self.config.address);
        }

        let this = self.clone();
        let permit = self.permit()?;
        Ok(self.workers.produce(move |_| {
            let _permit = permit;
            let adopt =
                |(name, draft): &(String, Draft)| this.store.adopt(name.parse().map_err(Error::internal)?, draft);
            let parts = this.receive_parts(input)?.iter().map(adopt).collect::<Result<Vec<_>>>()?;
            this.store.sync(&parts).map(|()| this.shard.shared.changed.notify_waiters())
        }))
    }

    /// Writes each part of a stream to a draft, and checks it. Blocks.
    pub fn receive_parts(&self, mut input: Frames) -> Result<Vec<(String, Draft)>> {
        let mut parts: Vec<(String, Draft)> = Vec::new();
        while let Some(Frame::File { part, file, data }) = self.lifecycle.runtime.block_on(next_frame(&mut input))? {
            self.folder.check_space(&self.config, data.len() as u64)?;
            if parts.last().is_none_or(|(name, _)| *name != part) {
                parts.push((safe_name(&part)?.to_string(), self.folder.draft()?));
            }
            let _watched = self.folder.monitor.watch(data.len() as u64);
            let (_, draft) = parts.last().expect("the frame's part has a draft");
            append(draft.path(), &file, &data)?;
        }

        for (_, draft) in parts.iter() {
            verify_part(draft.path())?;
        }
        Ok(parts)
    }

    pub fn serve_download(self: Arc<Self>, source: PartSource, have_bytes: Vec<(String, u64)>) -> Result<Frames> {
        let absent = || error!(NO_SUCH_DATA_PART, "{} does not have the part", self.config.address);
        let (held, dir) = match source {
            PartSource::Stored(id) => {
                self.store.get(id).map(|part| (Some(part.clone()), part.dir.clone())).ok_or_else(absent)?
            }
            PartSource::Detached { table, name } => (None, self.folder.detached(table).join(safe_name(&name)?)),
        };

        let permit = self.permit()?;
        Ok(self.workers.produce(move |send| {
            let _held = (held, permit);
            open_part(&dir)?;
            send_files(&dir, "part", &have_bytes, send)
        }))
    }

    /// Brings a part into `draft`, going on from whatever a broken attempt left there, and checks it. Blocks.
    pub fn download(&self, address: &str, source: PartSource, draft: &Draft) -> Result<()> {
        let dir = draft.path();
        let size = |name: String| Ok((name.clone(), fs::metadata(dir.join(name))?.len()));
        let have_bytes = names_in(dir)?.into_iter().map(size).collect::<Result<_>>()?;

        let peer = self.lifecycle.runtime.block_on(self.shard.router.node(address))?;
        let request = StreamRequest::Download { source, have_bytes };
        let mut frames = self.lifecycle.runtime.block_on(peer.stream(request, frames_of(Vec::new())))?;

        let started = Instant::now();
        let mut bytes = 0;
        while let Some(Frame::File { file, data, .. }) = self.lifecycle.runtime.block_on(next_frame(&mut frames))? {
            if self.lifecycle.stop.is_cancelled() {
                return Err(stopping());
            }
            self.folder.check_space(&self.config, data.len() as u64)?;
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
    pub fn fetch(&self, id: UniqueId, draft: &Draft, peers: &[String]) -> Result<()> {
        let mut outcome = Err(error!(NO_SUCH_DATA_PART, "No other replica has the part"));
        for peer in peers {
            outcome = outcome.or_else(|_| self.download(peer, PartSource::Stored(id), draft));
        }

        outcome?;
        self.store.sync(&[self.store.adopt(id, draft)?])?;
        metrics::counter!("tallyhouse_parts_fetched_total").increment(1);
        self.shard.shared.changed.notify_waiters();
        Ok(())
    }

    /// The part, fetched if need be. Blocks.
    pub fn own_copy(&self, part: UniqueId) -> Result<Arc<LocalPart>> {
        if self.store.get(part).is_none() {
            self.fetch(part, &self.folder.draft()?, &self.shard.other_members())?;
        }
        self.store.get(part).ok_or_else(|| error!(NO_SUCH_DATA_PART, "the part was deleted"))
    }
}
