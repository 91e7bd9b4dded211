//! A small client of the native protocol, which lays out its packets by hand, as the specification does.

use std::io::{Cursor, Read, Write};
use std::net::TcpStream;

use tally_formats::{BlockEncoding, BlockMethod, Writer};
use tally_testkit::{Deployment, PATIENCE};
use tally_types::key::write_varint;
use tally_types::{Block, DataType, Field, Schema, Settings, Value};

pub const OLDEST: u64 = 54_032;
/// That of ClickHouse 18.16, whose settings are binary.
pub const OLD: u64 = 54_412;
/// Beyond what the server knows.
pub const CURRENT: u64 = 54_486;

pub const CANCEL: u8 = 3;

#[derive(Debug, PartialEq)]
pub enum Packet {
    /// The columns as `name Type, ...`, and the rows as TabSeparated.
    Data(String, String),
    Totals(String),
    Extremes(String),
    Exception(i32),
    Progress {
        read_rows: u64,
    },
    ProfileInfo {
        rows: u64,
        rows_before_limit: Option<u64>,
    },
    TableColumns(String),
    TablesStatus(Vec<String>),
    ProfileEvents,
    Pong,
    EndOfStream,
}

pub struct Native {
    pub socket: TcpStream,
    pub revision: u64,
    pub version: (u64, u64),
    pub compression: Option<BlockMethod>,
    /// Sent with each query. Old revisions get them as numbers where they are such.
    pub settings: Vec<(&'static str, &'static str)>,
    pub parameters: Vec<(&'static str, &'static str)>,
}

/// Gives a byte at a time, so that nothing is read beyond a block.
struct Trickle(TcpStream);

impl Read for Trickle {
    fn read(&mut self, out: &mut [u8]) -> std::io::Result<usize> {
        let count = out.len().min(1);
        self.0.read(&mut out[..count])
    }
}

pub fn put_string(text: &str, out: &mut Vec<u8>) {
    write_varint(text.len() as u64, out);
    out.extend(text.as_bytes());
}

pub fn hello(revision: u64, database: &str, user: &str, password: &str) -> Vec<u8> {
    let mut out = vec![0];
    put_string("test", &mut out);
    out.extend([1, 0]);
    write_varint(revision, &mut out);
    for text in [database, user, password] {
        put_string(text, &mut out);
    }
    out
}

/// The columns `name Type, ...`, and their rows from TabSeparated.
fn table(columns: &str, rows: &str) -> (Schema, Block) {
    let mut schema = Schema::new();
    for column in columns.split(", ").filter(|column| !column.is_empty()) {
        let (name, data_type) = column.split_once(' ').unwrap();
        schema.push(Field::new(name, DataType::parse(data_type).unwrap()));
    }
    if rows.is_empty() {
        return (schema.clone(), Block::empty(&schema));
    }

    let input = Box::new(Cursor::new(rows.to_string()));
    let no_expressions = |_: &[u8], _: &DataType| -> tally_types::Result<(Value, DataType)> { unreachable!() };
    let mut blocks = tally_formats::read("TSV", input, &schema, &Settings::default(), &no_expressions).unwrap();
    let block = blocks.next().unwrap().unwrap().block;
    (schema, block)
}

impl Native {
    /// A connection on which nothing has been said.
    pub fn open(server: &Deployment) -> Native {
        let socket = TcpStream::connect(("127.0.0.1", server.tcp_port)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_nodelay(true).unwrap();
        Native { socket, revision: 0, version: (0, 0), compression: None, settings: vec![], parameters: vec![] }
    }

    pub fn connect(server: &Deployment, revision: u64) -> Native {
        Native::log_in(server, &hello(revision, "", "", "")).unwrap()
    }

    /// Fails with the code of the refusal.
    pub fn log_in(server: &Deployment, hello: &[u8]) -> Result<Native, i32> {
        let mut client = Native::open(server);
        client.send(hello);
        if client.byte() == 2 {
            return Err(client.exception());
        }

        assert_eq!(client.string(), "ClickHouse");
        client.version = (client.varint(), client.varint());
        client.revision = client.varint();
        if client.revision >= 54_058 {
            assert_eq!(client.string(), "UTC");
        }
        if client.revision >= 54_401 {
            assert_eq!(client.string(), "tallyhouse");
            client.varint();
        }
        if client.revision >= 54_462 {
            // No rules for passwords, and a nonce. The addendum is an empty quota key.
            assert_eq!(client.bytes(9)[0], 0);
            client.send(&[0]);
        }
        Ok(client)
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.socket.write_all(bytes).unwrap();
    }

    pub fn query_packet(&self, sql: &str) -> Vec<u8> {
        let has = |revision| self.revision >= revision;

        // No id. Then a first query, with no user, id or address, and with a start time.
        let mut out = vec![1, 0, 1, 0, 0, 0];
        out.extend(vec![0; 8 * usize::from(has(54_449))]);
        // Over TCP, with three empty names and three versions.
        out.extend([1, 0, 0, 0, 1, 1, 1]);
        // The quota key, depth, patch, trace, and three numbers for parallel replicas.
        let optional = [54_060, 54_448, 54_401, 54_442, 54_453, 54_453, 54_453];
        out.extend(optional.into_iter().filter(|&revision| has(revision)).map(|_| 0));

        for (name, value) in &self.settings {
            put_string(name, &mut out);
            match value.parse() {
                Ok(number) if !has(54_429) => write_varint(number, &mut out),
                _ => {
                    out.extend(has(54_429).then_some(0));
                    put_string(value, &mut out);
                }
            }
        }
        out.push(0);

        out.extend(has(54_441).then_some(0));
        out.extend([2, self.compression.is_some().into()]);
        put_string(sql, &mut out);
        for (name, value) in &self.parameters {
            put_string(name, &mut out);
            out.push(2);
            put_string(value, &mut out);
        }
        out.extend(has(54_459).then_some(0));
        out
    }

    pub fn data_packet(&self, name: &str, columns: &str, rows: &str) -> Vec<u8> {
        let (schema, block) = table(columns, rows);
        let mut out = vec![2];
        put_string(name, &mut out);
        self.encoding().write(&schema, &block, &mut out).unwrap();
        out
    }

    pub fn send_rows(&mut self, columns: &str, rows: &str) {
        self.send(&self.data_packet("", columns, rows));
    }

    pub fn end_data(&mut self) {
        self.send_rows("", "");
    }

    pub fn start(&mut self, sql: &str) {
        self.send(&[self.query_packet(sql), self.data_packet("", "", "")].concat());
    }

    /// Starts an INSERT, and gives the columns that the server asks for.
    pub fn start_insert(&mut self, sql: &str) -> String {
        self.start(sql);
        loop {
            match self.receive() {
                Packet::Data(columns, _) => return columns,
                Packet::TableColumns(_) => {}
                other => panic!("{other:?} came before the header"),
            }
        }
    }

    /// The packets up to the statement's last.
    pub fn rest(&mut self) -> Vec<Packet> {
        let mut packets = Vec::new();
        while !matches!(packets.last(), Some(Packet::EndOfStream | Packet::Exception(_))) {
            packets.push(self.receive());
        }
        packets
    }

    /// The rows of the running statement, or the code of its error.
    pub fn result(&mut self) -> Result<String, i32> {
        let mut text = String::new();
        for packet in self.rest() {
            match packet {
                Packet::Data(_, rows) => text += &rows,
                Packet::Exception(code) => return Err(code),
                _ => {}
            }
        }
        Ok(text)
    }

    pub fn try_query(&mut self, sql: &str) -> Result<String, i32> {
        self.start(sql);
        self.result()
    }

    #[track_caller]
    pub fn query(&mut self, sql: &str) -> String {
        self.try_query(sql).unwrap()
    }

    pub fn is_closed(&mut self) -> bool {
        match self.socket.read(&mut [0]) {
            Ok(count) => count == 0,
            Err(error) => error.kind() == std::io::ErrorKind::ConnectionReset,
        }
    }

    pub fn receive(&mut self) -> Packet {
        match self.byte() {
            1 => {
                let (columns, rows) = self.block(self.encoding());
                Packet::Data(columns, rows)
            }
            2 => Packet::Exception(self.exception()),
            3 => {
                let later = [54_420, 54_420, 54_460, 54_463].iter().filter(|&&since| self.revision >= since).count();
                let numbers: Vec<u64> = (0..3 + later).map(|_| self.varint()).collect();
                Packet::Progress { read_rows: numbers[0] }
            }
            4 => Packet::Pong,
            5 => Packet::EndOfStream,
            6 => {
                let [rows, _blocks, _bytes, has_limit, before_limit, _] = [(); 6].map(|()| self.varint());
                Packet::ProfileInfo { rows, rows_before_limit: (has_limit == 1).then_some(before_limit) }
            }
            7 => Packet::Totals(self.block(self.encoding()).1),
            8 => Packet::Extremes(self.block(self.encoding()).1),
            9 => {
                let mut tables = Vec::new();
                for _ in 0..self.varint() {
                    tables.push(format!("{}.{}", self.string(), self.string()));
                    assert_eq!(self.byte(), 0);
                }
                Packet::TablesStatus(tables)
            }
            11 => Packet::TableColumns(self.string() + &self.string()),
            14 => {
                self.block(BlockEncoding { compression: None, ..self.encoding() });
                Packet::ProfileEvents
            }
            other => panic!("the unknown packet {other}"),
        }
    }

    fn encoding(&self) -> BlockEncoding {
        BlockEncoding { revision: self.revision, compression: self.compression, has_plain_types: false }
    }

    fn block(&mut self, encoding: BlockEncoding) -> (String, String) {
        assert_eq!(self.string(), "");
        let (received, _) = encoding.read(Box::new(Trickle(self.socket.try_clone().unwrap()))).unwrap();
        let schema = received.schema.clone();
        let block = received.conform(&schema, &Settings::default()).unwrap().block;

        let mut rows = Vec::new();
        if !block.is_empty() {
            Writer::new("TSV", &schema, &Settings::default()).unwrap().block(&block, &mut rows).unwrap();
        }
        let columns: Vec<String> = schema.iter().map(|field| format!("{} {}", field.name, field.data_type)).collect();
        (columns.join(", "), String::from_utf8(rows).unwrap())
    }

    fn exception(&mut self) -> i32 {
        let code = i32::from_le_bytes(self.bytes(4).try_into().unwrap());
        assert_eq!(self.string(), "DB::Exception");
        println!("The server said: {}", self.string());
        assert_eq!(self.bytes(2), [0, 0]);
        code
    }

    fn bytes(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        self.socket.read_exact(&mut bytes).unwrap();
        bytes
    }

    fn byte(&mut self) -> u8 {
        self.bytes(1)[0]
    }

    fn varint(&mut self) -> u64 {
        tally_types::key::decode_varint(10, || Ok(self.byte())).unwrap().unwrap()
    }

    fn string(&mut self) -> String {
        let length = self.varint();
        String::from_utf8(self.bytes(length as usize)).unwrap()
    }
}
