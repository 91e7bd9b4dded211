//! IP addresses and networks. An IPv4 may also be given as its number, and an IPv6 as its 16 bytes.

use std::net::{IpAddr, Ipv4Addr};

use tally_types::text::{ipv6_of, print_ipv4, print_ipv6, read_ipv4, read_ipv6};
use tally_types::{Column, DataType, Result, bail, error};

use crate::call::{Bound, Call, bound, flat};
use crate::conversion::parsing::{Fallback, parse};
use crate::declaration::{Declaration, Nulls, declare};
use crate::hashes::value_bytes;
use crate::operands::{Strings, binary, numbers, strings};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("IPv4NumToString", |call| ipv4_text(call, None))
        .aliases(&["INET_NTOA"])
        .takes("(address)", 1..=1)
        .about("An IPv4 or its number as text.")
        .example("IPv4NumToString(3221225985)", "192.0.2.1"),
    declare("IPv4NumToStringClassC", |call| ipv4_text(call, Some(b"xxx")))
        .takes("(address)", 1..=1)
        .about("The same with `xxx` for its last byte.")
        .example("IPv4NumToStringClassC(3221225985)", "192.0.2.xxx"),
    declare("IPv6NumToString", ipv6_text)
        .aliases(&["INET6_NTOA"])
        .takes("(address)", 1..=1)
        .about("An IPv6 or its 16 bytes as text.")
        .example("IPv6NumToString(IPv6StringToNum('2001:0DB8::0001'))", "2001:db8::1"),
    declare("IPv4StringToNum", |call| from_text(call, DataType::Ipv4, None))
        .aliases(&["INET_ATON"])
        .takes("(text)", 1..=1)
        .about("The number of an IPv4 address.")
        .example("IPv4StringToNum('192.0.2.1')", "3221225985"),
    declare("IPv4StringToNumOrDefault", |call| from_text(call, DataType::Ipv4, Some(Fallback::Zero)))
        .takes("(text)", 1..=1)
        .about("The number of an IPv4 address, or zero if the text is none.")
        .example("IPv4StringToNumOrDefault('x')", "0"),
    declare("IPv4StringToNumOrNull", |call| from_text(call, DataType::Ipv4, Some(Fallback::Null)))
        .takes("(text)", 1..=1)
        .about("The number of an IPv4 address, or NULL if the text is none.")
        .example("IPv4StringToNumOrNull('x')", "\\N"),
    declare("IPv6StringToNum", |call| from_text(call, DataType::Ipv6, None))
        .aliases(&["INET6_ATON"])
        .takes("(text)", 1..=1)
        .about("The 16 bytes of an IPv6 or IPv4 address.")
        .example("hex(IPv6StringToNum('::1'))", "00000000000000000000000000000001"),
    declare("IPv6StringToNumOrDefault", |call| from_text(call, DataType::Ipv6, Some(Fallback::Zero)))
        .takes("(text)", 1..=1)
        .about("The 16 bytes of an IPv6 or IPv4 address, or zero if the text is none.")
        .example("hex(IPv6StringToNumOrDefault('x'))", "00000000000000000000000000000000"),
    declare("IPv6StringToNumOrNull", |call| from_text(call, DataType::Ipv6, Some(Fallback::Null)))
        .takes("(text)", 1..=1)
        .about("The 16 bytes of an IPv6 or IPv4 address, or NULL if the text is none.")
        .example("IPv6StringToNumOrNull('x')", "\\N"),
    declare("IPv4ToIPv6", ipv4_to_ipv6)
        .takes("(address)", 1..=1)
        .about("The address as `::ffff:a.b.c.d`: an IPv6 for an IPv4, and 16 bytes for a number.")
        .example("IPv4ToIPv6(toIPv4('192.0.2.1'))", "::ffff:192.0.2.1"),
    declare("isIPv4String", |call| is_written_as(call, |text| text.parse::<Ipv4Addr>().is_ok()))
        .takes("(text)", 1..=1)
        .about("Whether the text is an IPv4 address, with no leading zeros.")
        .example("isIPv4String('192.0.2.1')", "1"),
    declare("isIPv6String", |call| {
        is_written_as(call, |text| text.contains(':') && read_ipv6(text.as_bytes()).is_some())
    })
    .takes("(text)", 1..=1)
    .about("Whether the text is an IPv6 address.")
    .example("isIPv6String('192.0.2.1')", "0"),
    declare("cutIPv6", cut)
        .takes("(address, ipv6_bytes, ipv4_bytes)", 3..=3)
        .about("The address as text, with its last bytes zeroed: `ipv4_bytes` of them if it is `::ffff:a.b.c.d`.")
        .example("cutIPv6(toIPv6('192.0.2.1'), 10, 1)", "::ffff:192.0.2.0"),
    declare("IPv4CIDRToRange", ipv4_range)
        .takes("(address, prefix_bits)", 2..=2)
        .about("The first and the last address of a network.")
        .example("IPv4CIDRToRange(toIPv4('192.0.2.1'), 24)", "('192.0.2.0','192.0.2.255')"),
    declare("IPv6CIDRToRange", ipv6_range)
        .takes("(address, prefix_bits)", 2..=2)
        .about("The first and the last address of a network.")
        .example("IPv6CIDRToRange(toIPv6('2001:db8::1'), 112)", "('2001:db8::','2001:db8::ffff')"),
    declare("isIPAddressInRange", is_in_range)
        .takes("(address, network)", 2..=2)
        .nulls(Nulls::Seen)
        .about("Whether an address is in a network of its own version, such as `10.0.0.0/8`. NULL is in none.")
        .example("isIPAddressInRange('192.0.2.1', '192.0.2.0/24')", "1"),
];

const IPV6_BYTES: DataType = DataType::FixedString(16);

fn require_ipv4(call: &Call) -> Result<()> {
    call.require(matches!(call.type_of(0), DataType::Ipv4 | DataType::UInt8 | DataType::UInt16 | DataType::UInt32))
}

fn require_ipv6(call: &Call) -> Result<()> {
    call.require(matches!(call.type_of(0), DataType::Ipv6 | DataType::FixedString(16)))
}

/// `empty` of an address, or `notEmpty`: whether all its bits are zero.
pub(crate) fn is_unspecified(wanted: bool) -> Bound {
    flat(DataType::UInt8, move |args, rows| {
        numbers(rows, |row| u8::from(value_bytes(&args[0], row).iter().all(|&byte| byte == 0) == wanted))
    })
}

/// `mask` is written in place of the last byte.
fn ipv4_text(call: &Call, mask: Option<&'static [u8]>) -> Bound {
    require_ipv4(call)?;
    bound(DataType::String, move |args, rows| {
        let addresses = args[0].to_numbers::<u32>()?;
        strings(rows, |row, out| {
            print_ipv4(addresses[row], out);
            if let Some(mask) = mask {
                while out.pop_if(|byte| byte.is_ascii_digit()).is_some() {}
                out.extend_from_slice(mask);
            }
            Ok(())
        })
    })
}

fn ipv6_text(call: &Call) -> Bound {
    require_ipv6(call)?;
    bound(DataType::String, |args, rows| {
        let addresses = Strings::of(&args[0])?;
        strings(rows, |row, out| {
            print_ipv6(ipv6_of(addresses.get(row)), out);
            Ok(())
        })
    })
}

/// Reads an address, and gives it as the plain type that holds it. Without a fallback, other text is an error.
fn from_text(call: &Call, address: DataType, fallback: Option<Fallback>) -> Bound {
    call.expect("s")?;
    let held = if address == DataType::Ipv4 { DataType::UInt32 } else { IPV6_BYTES };
    let Some(fallback) = fallback else {
        // Here even a FixedString(16) is text, which a cast would take for the address's bytes.
        let zone = call.settings.session_timezone.clone();
        let kernel = bound(held, move |args, _| crate::cast(&args[0], &DataType::String, &address, &zone));
        return call.with_casts(vec![DataType::String], kernel);
    };

    let (result, kernel) = parse(call, address, fallback)?;
    Ok((if result.is_nullable() { held.nullable() } else { held }, kernel))
}

fn ipv4_to_ipv6(call: &Call) -> Bound {
    require_ipv4(call)?;
    let result = if *call.type_of(0) == DataType::Ipv4 { DataType::Ipv6 } else { IPV6_BYTES };
    let zone = call.settings.session_timezone.clone();
    let kernel = bound(result, move |args, _| crate::cast(&args[0], &DataType::Ipv4, &DataType::Ipv6, &zone));
    call.with_casts(vec![DataType::Ipv4], kernel)
}

fn is_written_as(call: &Call, parses: fn(&str) -> bool) -> Bound {
    call.expect("s")?;
    let kernel = bound(DataType::UInt8, move |args, rows| {
        let texts = Strings::of(&args[0])?;
        numbers(rows, |row| u8::from(std::str::from_utf8(texts.get(row)).is_ok_and(parses)))
    });
    call.with_casts(vec![DataType::String], kernel)
}

/// The bits of an IPv6 address that follow a prefix.
fn ipv6_host_bits(prefix_bits: u8) -> u128 {
    u128::MAX.unbounded_shr(prefix_bits.into())
}

/// The bits of an IPv4 address that follow a prefix.
fn ipv4_host_bits(prefix_bits: u32) -> u32 {
    u32::MAX.unbounded_shr(prefix_bits)
}

fn cut(call: &Call) -> Bound {
    require_ipv6(call)?;
    call.expect("_i")?;
    let cut_bits = |index: usize| match u8::try_from(call.integer_or(index, 0)?) {
        Ok(bytes @ ..=16) => Ok(ipv6_host_bits(128 - 8 * bytes)),
        _ => Err(error!(ILLEGAL_TYPE_OF_ARGUMENT, "cutIPv6 cuts from 0 to 16 bytes")),
    };
    let (of_ipv6, of_ipv4) = (cut_bits(1)?, cut_bits(2)?);

    bound(DataType::String, move |args, rows| {
        let addresses = Strings::of(&args[0])?;
        strings(rows, |row, out| {
            let address = ipv6_of(addresses.get(row));
            let cut_bits = if address.to_ipv4_mapped().is_some() { of_ipv4 } else { of_ipv6 };
            print_ipv6((address.to_bits() & !cut_bits).into(), out);
            Ok(())
        })
    })
}

fn ipv4_range(call: &Call) -> Bound {
    require_ipv4(call)?;
    call.require(*call.type_of(1) == DataType::UInt8)?;
    bound(DataType::tuple([DataType::Ipv4, DataType::Ipv4]), |args, rows| {
        let (addresses, prefixes) = (args[0].flatten(), &args[1]);
        let first = binary(&addresses, prefixes, |address: u32, bits| address & !ipv4_host_bits(bits))?;
        let last = binary(&addresses, prefixes, |address: u32, bits| address | ipv4_host_bits(bits))?;
        Ok(Column::tuple(vec![first, last], rows))
    })
}

fn ipv6_range(call: &Call) -> Bound {
    require_ipv6(call)?;
    call.require(*call.type_of(1) == DataType::UInt8)?;
    bound(DataType::tuple([DataType::Ipv6, DataType::Ipv6]), |args, rows| {
        let addresses = Strings::of(&args[0])?;
        let prefixes = args[1].to_numbers::<u8>()?;
        let end = |with_host_bits: fn(u128, u128) -> u128| {
            let of_row =
                |row: usize| with_host_bits(ipv6_of(addresses.get(row)).to_bits(), ipv6_host_bits(prefixes[row]));
            Column::Str((0..rows).map(|row| of_row(row).to_be_bytes()).collect())
        };
        Ok(Column::tuple(vec![end(|address, host| address & !host), end(|address, host| address | host)], rows))
    })
}

/// The addresses that begin with some bits.
#[derive(Clone, Copy)]
struct Network {
    address: IpAddr,
    prefix_bits: u8,
}

impl Network {
    fn read(text: &[u8]) -> Result<Network> {
        let text = String::from_utf8_lossy(text);
        let (address, digits) = text.split_once('/').unwrap_or((&text, ""));
        let Ok(prefix_bits) = digits.parse() else {
            bail!(CANNOT_PARSE_TEXT, "'{text:.100}' is no network: write one such as 10.0.0.0/8");
        };

        let address = read_address(address.as_bytes())?;
        if prefix_bits > if address.is_ipv4() { 32 } else { 128 } {
            bail!(CANNOT_PARSE_TEXT, "The prefix of '{text:.100}' is longer than its address");
        }
        Ok(Network { address, prefix_bits })
    }

    fn contains(self, address: IpAddr) -> bool {
        let shared_bits = match (self.address, address) {
            (IpAddr::V4(own), IpAddr::V4(other)) => (own.to_bits() ^ other.to_bits()).leading_zeros(),
            (IpAddr::V6(own), IpAddr::V6(other)) => (own.to_bits() ^ other.to_bits()).leading_zeros(),
            _ => return false,
        };
        shared_bits >= self.prefix_bits.into()
    }
}

/// An address of either version.
fn read_address(text: &[u8]) -> Result<IpAddr> {
    let short = read_ipv4(text).map(|address| IpAddr::V4(address.into()));
    short.or_else(|| read_ipv6(text).map(IpAddr::from)).ok_or_else(|| {
        error!(CANNOT_PARSE_TEXT, "'{:.100}' is neither an IPv4 nor an IPv6 address", String::from_utf8_lossy(text))
    })
}

fn is_in_range(call: &Call) -> Bound {
    let given = call.type_of(0).base().clone();
    call.require((given.is_address() || given == DataType::String) && *call.type_of(1) == DataType::String)?;

    bound(DataType::UInt8, move |args, rows| {
        let addresses = args[0].flatten();
        let values = addresses.split_nulls().1;
        let networks = Strings::of(&args[1])?;
        let only_network = if let Column::Const(_) = args[1] { Some(Network::read(networks.get(0))?) } else { None };

        let mut marks = vec![0u8; rows];
        for (row, mark) in marks.iter_mut().enumerate() {
            if addresses.is_null(row) {
                continue;
            }
            let address = match values {
                Column::U32(numbers) => IpAddr::V4(numbers[row].into()),
                _ if given == DataType::Ipv6 => IpAddr::V6(ipv6_of(value_bytes(values, row))),
                _ => read_address(value_bytes(values, row))?,
            };
            let network = only_network.map_or_else(|| Network::read(networks.get(row)), Ok)?;
            *mark = network.contains(address).into();
        }
        Ok(marks.into())
    })
}
