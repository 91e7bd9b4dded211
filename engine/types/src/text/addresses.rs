//! The notations of IP addresses.

use std::io::Write;
use std::net::{Ipv4Addr, Ipv6Addr};

/// Four decimal bytes with dots between them. A leading zero does not make one octal.
pub fn read_ipv4(text: &[u8]) -> Option<u32> {
    let mut parts = text.split(|&byte| byte == b'.');
    let mut address = 0;
    for _ in 0..4 {
        let digits = parts.next()?;
        if !(1..=3).contains(&digits.len()) || !digits.iter().all(u8::is_ascii_digit) {
            return None;
        }
        let number = digits.iter().fold(0u32, |number, digit| 10 * number + u32::from(digit - b'0'));
        address = address << 8 | u32::from(u8::try_from(number).ok()?);
    }
    parts.next().is_none().then_some(address)
}

/// An IPv6 address, or an IPv4 address as `::ffff:a.b.c.d`.
pub fn read_ipv6(text: &[u8]) -> Option<[u8; 16]> {
    let text = std::str::from_utf8(text).ok()?;
    if let Ok(address) = text.parse::<Ipv6Addr>() {
        return Some(address.octets());
    }

    // The library's parser refuses leading zeros in the IPv4 part, so it gets that part without them.
    let (groups, last) = text.rsplit_once(':').unwrap_or(("::ffff", text));
    let last = Ipv4Addr::from(read_ipv4(last.as_bytes())?);
    let address = if groups == "::ffff" { last.to_ipv6_mapped() } else { format!("{groups}:{last}").parse().ok()? };
    Some(address.octets())
}

/// Appends `a.b.c.d`.
pub fn print_ipv4(address: u32, out: &mut Vec<u8>) {
    for (index, byte) in address.to_be_bytes().into_iter().enumerate() {
        if index > 0 {
            out.push(b'.');
        }
        out.extend_from_slice(itoa::Buffer::new().format(byte).as_bytes());
    }
}

/// The address that an IPv6 value holds. What lies under a NULL may have another length, and counts as `::`.
pub fn ipv6_of(bytes: &[u8]) -> Ipv6Addr {
    <[u8; 16]>::try_from(bytes).unwrap_or_default().into()
}

/// Appends the shortest form. As in ClickHouse, an address of 17 to 32 bits ends in IPv4's notation.
pub fn print_ipv6(address: Ipv6Addr, out: &mut Vec<u8>) {
    match u32::try_from(address.to_bits()) {
        Ok(short @ 0x1_0000..) => {
            out.extend_from_slice(b"::");
            print_ipv4(short, out);
        }
        _ => _ = write!(out, "{address}"),
    }
}
