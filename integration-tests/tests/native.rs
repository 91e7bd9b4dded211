//! The native TCP protocol, packet by packet. Real drivers are run by `drivers/test_native.py`.

use std::io::{Read, Write};
use std::net::Shutdown;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tally_formats::BlockMethod;
use tally_testkit::{Deployment, Signal, wait_for};
use tally_types::key::write_varint;
use tally_types::{CLICKHOUSE_VERSION, Code};

use crate::native_client::{CANCEL, CURRENT, Native, OLD, OLDEST, Packet, hello, put_string};
use crate::{cluster, server};

const ENDLESS: &str = "SELECT sum(intHash64(number)) FROM numbers(1000000000000000) SETTINGS max_threads = 1";
const OTHERS_RUNNING: &str = "SELECT count() - 1 FROM system.processes";

fn server_with_table() -> Deployment {
    let server = server();
    server.http.query("CREATE TABLE t (n UInt8) ENGINE = MergeTree ORDER BY n");
    server
}

#[test]
fn every_revision_and_compression_inserts_and_reads() {
    let cluster = cluster(2, 1);
    cluster.http.query(
        "CREATE TABLE t (k UInt32, s LowCardinality(String), d UInt64 DEFAULT k * 2) ENGINE = MergeTree ORDER BY k",
    );

    let methods = [None, Some(BlockMethod::Lz4), Some(BlockMethod::Zstd), Some(BlockMethod::Stored)];
    for (revision, agreed) in [(OLDEST, OLDEST), (OLD, OLD), (54_454, 54_454), (CURRENT, 54_464)] {
        for compression in methods {
            let mut client = Native { compression, ..Native::connect(&cluster, revision) };
            assert_eq!(client.revision, agreed);
            assert_eq!(client.version, (CLICKHOUSE_VERSION.major.into(), CLICKHOUSE_VERSION.minor.into()));
            client.query("TRUNCATE TABLE t");

            let columns = client.start_insert("INSERT INTO t (k, s) VALUES");
            let string = if revision > OLD { "LowCardinality(String)" } else { "String" };
            assert_eq!(columns, format!("k UInt32, s {string}"));
            // A block with no rows does not end the data.
            for rows in ["1\ta\n2\tb\n", "", "3\ta\n"] {
                client.send_rows(&columns, rows);
            }
            client.end_data();
            let receipts = client.rest().iter().filter(|packet| **packet == Packet::ProfileEvents).count();
            assert_eq!(receipts, if revision == CURRENT { 4 } else { 0 });

            client.query("INSERT INTO t (k, s) VALUES (4, 'c')");
            assert_eq!(client.query("SELECT * FROM t ORDER BY k"), "1\ta\t2\n2\tb\t4\n3\ta\t6\n4\tc\t8\n");
        }
    }
}

#[test]
fn a_result_has_its_packets_in_order_under_settings_of_either_encoding() {
    let server = server();
    for revision in [OLD, CURRENT] {
        let settings = vec![("extremes", "1"), ("totals_mode", "before_having"), ("max_execution_time", "200")];
        let mut client = Native { settings, ..Native::connect(&server, revision) };
        client.start("SELECT number % 3 AS k, count() AS n FROM numbers(10) GROUP BY k WITH TOTALS ORDER BY k LIMIT 2");

        let mut read_rows = 0;
        let mut packets = Vec::new();
        for packet in client.rest() {
            match packet {
                Packet::Progress { read_rows: more } => read_rows += more,
                other => packets.push(other),
            }
        }
        let data = |rows: &str| Packet::Data("k UInt8, n UInt64".into(), rows.into());
        let expected = [
            data(""),
            data("0\t4\n1\t3\n"),
            Packet::Totals("0\t10\n".into()),
            Packet::Extremes("0\t3\n1\t4\n".into()),
            Packet::ProfileInfo { rows: 2, rows_before_limit: Some(3) },
            Packet::Data("".into(), "".into()),
            Packet::EndOfStream,
        ];
        assert_eq!(packets, expected);
        assert_eq!(read_rows, 10);
    }
}

#[test]
fn a_query_brings_parameters_and_external_tables() {
    let server = server();
    let parameters = vec![("s", r"'it\'s\\ta'"), ("n", "'[2,3]'")];
    let mut client = Native { parameters, ..Native::connect(&server, CURRENT) };

    let packets = [
        client.query_packet("SELECT {s:String} = 'it''s\ta', sum(id) FROM ids WHERE has({n:Array(UInt8)}, id)"),
        client.data_packet("ids", "id UInt64", "1\n2\n"),
        client.data_packet("ids", "id UInt64", "3\n"),
        client.data_packet("", "", ""),
    ];
    client.send(&packets.concat());
    assert_eq!(client.result().unwrap(), "1\t5\n");
    assert_eq!(client.try_query("SELECT * FROM ids"), Err(Code::UNKNOWN_TABLE.0));
}

#[test]
fn an_insert_tells_the_defaults_of_its_table() {
    let server = server();
    let mut client = Native::connect(&server, CURRENT);
    client.query("CREATE TABLE t (k UInt8, `a b` String DEFAULT 'x') ENGINE = MergeTree ORDER BY k");

    client.start("INSERT INTO t FORMAT NoneOfOurs\n");
    let description = "columns format version: 1\n2 columns:\n`k` UInt8\n`a b` String\tDEFAULT\t\\'x\\'\n";
    assert_eq!(client.receive(), Packet::TableColumns(description.into()));
    assert_eq!(client.receive(), Packet::Data("k UInt8, a b String".into(), "".into()));
    client.send_rows("k UInt8", "7\n");
    client.end_data();
    client.result().unwrap();
    assert_eq!(client.query("SELECT * FROM t FORMAT NoneOfOurs"), "7\tx\n");
}

#[test]
fn a_connection_is_a_session() {
    let server = server();
    let mut client = Native::connect(&server, CURRENT);
    for sql in ["CREATE DATABASE d", "USE d", "SET max_threads = 3", "CREATE TEMPORARY TABLE mine (n UInt8)"] {
        client.query(sql);
    }
    client.start_insert("INSERT INTO mine VALUES");
    client.send_rows("n UInt8", "5\n");
    client.end_data();
    client.result().unwrap();

    let sql = "SELECT currentDatabase(), value, (SELECT n FROM mine) FROM system.settings WHERE name = 'max_threads'";
    assert_eq!(client.query(sql), "d\t3\t5\n");

    let mut other = Native::log_in(&server, &hello(CURRENT, "d", "default", "")).unwrap();
    assert_eq!(other.query("SELECT currentDatabase()"), "d\n");
    assert_eq!(other.try_query("SELECT * FROM mine"), Err(Code::UNKNOWN_TABLE.0));
    assert_eq!(Native::log_in(&server, &hello(CURRENT, "absent", "", "")).err(), Some(Code::UNKNOWN_DATABASE.0));
}

#[test]
fn pings_and_the_status_of_tables_are_answered() {
    let server = server_with_table();
    let mut client = Native::connect(&server, CURRENT);
    client.send(&[CANCEL, 4]);
    assert_eq!(client.receive(), Packet::Pong);

    let mut request = vec![5, 2];
    for name in ["default", "absent", "default", "t"] {
        put_string(name, &mut request);
    }
    client.send(&request);
    assert_eq!(client.receive(), Packet::TablesStatus(vec!["default.t".into()]));
}

#[test]
fn an_error_stores_nothing_and_leaves_the_connection_usable() {
    let server = server_with_table();
    let mut client = Native { compression: Some(BlockMethod::Lz4), ..Native::connect(&server, CURRENT) };
    assert_eq!(client.try_query("SELEC 1"), Err(Code::SYNTAX_ERROR.0));
    assert_eq!(client.try_query("INSERT INTO absent VALUES"), Err(Code::UNKNOWN_TABLE.0));

    let late = "SELECT throwIf(number = 25) FROM numbers(30) SETTINGS max_block_size = 10, max_threads = 1";
    assert_eq!(client.try_query(late), Err(Code::FUNCTION_THROW_IF_VALUE_IS_NON_ZERO.0));

    client.settings = vec![("max_treads", "1")];
    assert_eq!(client.try_query("SELECT 1"), Err(Code::UNKNOWN_SETTING.0));
    client.settings.clear();

    // One client sends all its blocks before it looks for an answer, and another stops at the error.
    for goes_on in [true, false] {
        client.start_insert("INSERT INTO t VALUES");
        client.send_rows("n UInt8", "1\n");
        client.send_rows("n UInt16", "256\n");
        if goes_on {
            client.send_rows("n UInt8", "2\n");
            client.end_data();
        }
        assert_eq!(client.result(), Err(Code::VALUE_IS_OUT_OF_RANGE_OF_DATA_TYPE.0));
        assert_eq!(client.query("SELECT count() FROM t"), "0\n");
    }
}

#[test]
fn a_cancel_or_a_lost_client_stops_the_statement() {
    let server = server_with_table();
    let mut client = Native::connect(&server, CURRENT);

    client.start(ENDLESS);
    while !matches!(client.receive(), Packet::Progress { read_rows: 1.. }) {}
    client.send(&[CANCEL]);
    assert_eq!(client.result(), Ok("".into()));

    // A write that was stopped is an error, and never a plain end.
    client.start(&format!("INSERT INTO t {ENDLESS}"));
    client.send(&[CANCEL]);
    assert_eq!(client.result(), Err(Code::QUERY_WAS_CANCELLED.0));

    client.start_insert("INSERT INTO t VALUES");
    client.send_rows("n UInt8", "1\n");
    client.send(&[CANCEL]);
    assert_eq!(client.result(), Err(Code::QUERY_WAS_CANCELLED.0));

    let mut reader = Native::connect(&server, CURRENT);
    reader.start(ENDLESS);
    let mut writer = Native::connect(&server, CURRENT);
    writer.start_insert("INSERT INTO t VALUES");
    writer.send_rows("n UInt8", "2\n");
    server.http.wait_for_answer(OTHERS_RUNNING, "2\n");
    drop((reader, writer));
    server.http.wait_for_answer(OTHERS_RUNNING, "0\n");
    assert_eq!(client.query("SELECT count() FROM t"), "0\n");
}

#[test]
fn a_bad_handshake_is_refused_at_once() {
    let server = server();
    let mut huge_name = vec![0];
    write_varint(1 << 40, &mut huge_name);

    let cases = [
        (huge_name, Code::TOO_LARGE_STRING_SIZE),
        ([vec![0], vec![0xff; 10]].concat(), Code::INCORRECT_DATA),
        (vec![1], Code::UNEXPECTED_PACKET_FROM_CLIENT),
        (vec![0x16], Code::UNKNOWN_PACKET_FROM_CLIENT),
        (hello(OLDEST - 1, "", "", ""), Code::UNKNOWN_PROTOCOL),
        (hello(CURRENT, "", "default", "wrong"), Code::AUTHENTICATION_FAILED),
    ];
    for (bytes, code) in cases {
        assert_eq!(Native::log_in(&server, &bytes).err(), Some(code.0), "{bytes:?}");
    }

    let mut browser = Native::open(&server);
    browser.send(b"GET / HTTP/1.1\r\n\r\n");
    let mut answer = String::new();
    browser.socket.read_to_string(&mut answer).unwrap();
    assert!(answer.starts_with("HTTP/1.0 400") && answer.contains("native protocol"), "{answer}");
}

#[test]
fn a_damaged_block_ends_its_connection_and_stores_nothing() {
    let server = server_with_table();

    let mut client = Native { compression: Some(BlockMethod::Lz4), ..Native::connect(&server, CURRENT) };
    client.start_insert("INSERT INTO t VALUES");
    let mut packet = client.data_packet("", "n UInt8", "1\n");
    *packet.last_mut().unwrap() ^= 1;
    client.send(&packet);
    assert_eq!(client.result(), Err(Code::CANNOT_DECOMPRESS.0));
    assert!(client.is_closed());

    // No name, no block info, one column, and far more rows than could ever come.
    let mut client = Native::connect(&server, OLD);
    client.start_insert("INSERT INTO t VALUES");
    let mut packet = vec![2, 0, 0, 1];
    write_varint(1 << 50, &mut packet);
    put_string("n", &mut packet);
    put_string("UInt8", &mut packet);
    client.send(&packet);
    assert_eq!(client.result(), Err(Code::TOO_LARGE_ARRAY_SIZE.0));
    assert!(client.is_closed());

    assert_eq!(server.http.query("SELECT count() FROM t"), "0\n");
}

#[test]
fn no_damage_to_a_query_harms_the_server() {
    let server = server();
    let mut random = StdRng::seed_from_u64(1);

    for round in 0..200 {
        let revision = [OLD, CURRENT][round % 2];
        let mut client = Native { settings: vec![("extremes", "1")], ..Native::connect(&server, revision) };
        let columns = "a Array(LowCardinality(String)), n Nullable(UInt8)";
        let mut bytes = client.query_packet("SELECT * FROM x");
        bytes.extend(client.data_packet("x", columns, "['a','b']\t1\n[]\t\\N\n"));
        bytes.extend(client.data_packet("", "", ""));

        let place = random.random_range(0..bytes.len());
        bytes[place] = random.random();
        _ = client.socket.write_all(&bytes);
        _ = client.socket.shutdown(Shutdown::Write);

        let mut answer = Vec::new();
        client.socket.read_to_end(&mut answer).unwrap();
        assert!(!String::from_utf8_lossy(&answer).contains("Internal error"), "{bytes:?}");
    }

    server.http.wait_for_answer(OTHERS_RUNNING, "0\n");
    assert!(!server.log().contains("panicked"));
}

#[test]
fn shutdown_closes_idle_connections_and_lets_an_insert_finish() {
    let mut server = server_with_table();
    let mut idle = Native::connect(&server, CURRENT);
    let mut writer = Native::connect(&server, CURRENT);
    writer.start_insert("INSERT INTO t VALUES");

    server.signal(0, Signal::TERM);
    assert!(idle.is_closed());
    writer.send_rows("n UInt8", "9\n");
    writer.end_data();
    assert_eq!(writer.result(), Ok("".into()));
    assert!(writer.is_closed());

    wait_for("the port to close", || std::net::TcpStream::connect(("127.0.0.1", server.tcp_port)).err());
    server.kill_all();
    server.start_again();
    assert_eq!(Native::connect(&server, CURRENT).query("SELECT n FROM t"), "9\n");
}
