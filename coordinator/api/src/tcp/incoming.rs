//! The bytes that a client sends. Each length is checked first, and memory is then taken only as the bytes arrive.

use std::io::{self, Read};
use std::sync::Arc;

use tally_formats::{BlockEncoding, ReceivedBlock};
use tally_types::key::{LONGEST_VARINT_BYTES, read_varint};
use tally_types::{Error, Reservation, Result, bail, error};
use tokio::io::{AsyncReadExt, ReadHalf};
use tokio::sync::Mutex;

use super::Stream;
use super::protocol::client;
use crate::input::Waiter;

/// The buffer starts small, since most connections send little, and doubles whenever a read fills it.
const FIRST_BUFFER_BYTES: usize = 512;
const MAX_BUFFER_BYTES: usize = 128 << 10;

/// The most that a name, a password or a similar field may take.
const MAX_FIELD_BYTES: usize = 4096;

pub(super) struct Incoming {
    socket: ReadHalf<Stream>,
    /// What the last read of the socket gave.
    buffer: Vec<u8>,
    /// Where the unread part of the buffer starts.
    position: usize,
    /// A packet has been begun and not finished. If its reader gives up now, nobody can find the next one.
    pub is_inside_packet: bool,
}

/// The error for a packet that makes no sense where it came.
pub(super) fn unexpected_packet(packet: u8, expected: &str) -> Error {
    /// The highest that ClickHouse defines.
    const LAST_PACKET: u8 = 14;

    if packet > LAST_PACKET {
        return error!(UNKNOWN_PACKET_FROM_CLIENT, "Expected {expected}, but got the unknown packet {packet}");
    }
    error!(UNEXPECTED_PACKET_FROM_CLIENT, "Expected {expected}, but got the packet {packet}")
}

impl Incoming {
    pub fn new(socket: ReadHalf<Stream>) -> Self {
        let buffer = Vec::with_capacity(FIRST_BUFFER_BYTES);
        Incoming { socket, buffer, position: 0, is_inside_packet: false }
    }

    /// At least one unread byte. Nothing is lost if the wait is given up.
    async fn fill(&mut self) -> Result<&[u8]> {
        if self.position == self.buffer.len() {
            let was_full = self.buffer.len() == self.buffer.capacity();
            self.buffer.clear();
            self.position = 0;
            if was_full && self.buffer.capacity() < MAX_BUFFER_BYTES {
                self.buffer.reserve_exact(2 * self.buffer.capacity());
            }

            let read = self.socket.read_buf(&mut self.buffer).await;
            if read.map_err(|cause| error!(NETWORK_ERROR, "Cannot read from the client: {cause}"))? == 0 {
                bail!(NETWORK_ERROR, "The client has closed the connection");
            }
        }
        Ok(&self.buffer[self.position..])
    }

    /// At least one byte, and at most `most`.
    async fn some_bytes(&mut self, most: usize) -> Result<&[u8]> {
        let count = self.fill().await?.len().min(most);
        self.position += count;
        Ok(&self.buffer[self.position - count..self.position])
    }

    /// Waits for the next packet, and gives its type. Whoever reads the rest calls [`end_packet`](Self::end_packet).
    pub async fn begin_packet(&mut self) -> Result<u8> {
        let packet = self.byte().await?;
        self.is_inside_packet = ![client::CANCEL, client::PING].contains(&packet);
        Ok(packet)
    }

    pub fn end_packet(&mut self) {
        self.is_inside_packet = false;
    }

    /// Waits for the next packet, and takes it if it is a Cancel. Any other is left for after the running statement.
    pub async fn take_cancel(&mut self) -> Result<bool> {
        let is_cancel = self.fill().await?[0] == client::CANCEL;
        self.position += usize::from(is_cancel);
        Ok(is_cancel)
    }

    /// Drops all that comes, until the client closes the connection.
    pub async fn discard(&mut self) {
        while self.some_bytes(usize::MAX).await.is_ok() {}
    }

    pub async fn byte(&mut self) -> Result<u8> {
        Ok(self.some_bytes(1).await?[0])
    }

    /// A number of eight bytes.
    pub async fn fixed(&mut self) -> Result<u64> {
        let mut bytes = [0; 8];
        for byte in &mut bytes {
            *byte = self.byte().await?;
        }
        Ok(u64::from_le_bytes(bytes))
    }

    pub async fn varint(&mut self) -> Result<u64> {
        let mut bytes = [0; LONGEST_VARINT_BYTES as usize];
        for byte in &mut bytes {
            *byte = self.byte().await?;
            if *byte < 0x80 {
                break;
            }
        }
        read_varint(&mut bytes.as_slice())
    }

    async fn length(&mut self, most: usize) -> Result<usize> {
        let length = self.varint().await?;
        if length > most as u64 {
            bail!(TOO_LARGE_STRING_SIZE, "A string of {length} bytes came where at most {most} are allowed");
        }
        Ok(length as usize)
    }

    /// A short string, such as a name.
    pub async fn field(&mut self) -> Result<String> {
        let length = self.length(MAX_FIELD_BYTES).await?;

        let mut bytes = Vec::new();
        while bytes.len() < length {
            bytes.extend_from_slice(self.some_bytes(length - bytes.len()).await?);
        }
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// A string that may be long, and is therefore charged to `memory`.
    pub async fn string(&mut self, most: usize, memory: &mut Reservation) -> Result<Vec<u8>> {
        let length = self.length(most).await?;

        let mut bytes = Vec::new();
        while bytes.len() < length {
            let piece = self.some_bytes(length - bytes.len()).await?;
            memory.grow(piece.len())?;
            bytes.extend_from_slice(piece);
        }
        Ok(bytes)
    }
}

/// A packet that carries a block.
pub(super) struct DataPacket {
    pub table: String,
    pub block: ReceivedBlock,
    /// It holds a value that another server has computed for the query, and no rows.
    pub is_scalar: bool,
}

impl DataPacket {
    /// Whether it says that no more data follows. A block with columns and no rows does not.
    pub fn is_end(&self) -> bool {
        self.block.schema.is_empty()
    }
}

/// Reads packets of data on a thread that may block. Its clones all read the same stream.
#[derive(Clone)]
pub(super) struct DataReader {
    pub incoming: Arc<Mutex<Incoming>>,
    pub waiter: Waiter,
    pub encoding: BlockEncoding,
}

impl DataReader {
    /// Waits for the next packet, which must carry a block.
    pub fn next_packet(&self) -> Result<DataPacket> {
        match self.waiter.wait(async { self.incoming.lock().await.begin_packet().await })?? {
            client::DATA => self.rest_of_packet(),
            client::SCALAR => Ok(DataPacket { is_scalar: true, ..self.rest_of_packet()? }),
            client::CANCEL => bail!(QUERY_WAS_CANCELLED, "The query was cancelled"),
            other => Err(unexpected_packet(other, "Data")),
        }
    }

    /// Reads a packet of data whose type has been read.
    pub fn rest_of_packet(&self) -> Result<DataPacket> {
        let table = self.waiter.wait(async { self.incoming.lock().await.field().await })??;
        let (block, surplus_bytes) = self.encoding.read(Box::new(self.clone()))?;

        // One read never spans two fillings of the buffer, so the surplus is still there.
        let mut incoming = self.incoming.blocking_lock();
        assert!(surplus_bytes <= incoming.position, "the surplus comes from the last read");
        incoming.position -= surplus_bytes;
        incoming.end_packet();
        Ok(DataPacket { table, block, is_scalar: false })
    }
}

impl Read for DataReader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if out.is_empty() {
            return Ok(0);
        }

        let read = async {
            let mut incoming = self.incoming.lock().await;
            let piece = incoming.some_bytes(out.len()).await?;
            out[..piece.len()].copy_from_slice(piece);
            Ok::<_, Error>(piece.len())
        };
        Ok(self.waiter.wait(read)??)
    }
}
