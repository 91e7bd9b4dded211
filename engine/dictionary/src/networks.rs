//! The index of a dictionary whose keys are networks. An IPv4 address counts as the IPv6 address that it maps to.

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv4Addr};

use tally_grouping::ABSENT;
use tally_types::{Column, Error, Result, error};

/// The address space, cut into stretches that each have one longest prefix, or none.
pub(crate) struct Networks {
    /// Never falling, and from zero. Of equal starts, the last counts.
    starts: Vec<u128>,
    rows: Vec<u32>,
}

struct Network {
    first: u128,
    last: u128,
    row: u32,
}

fn mapped(address: Ipv4Addr) -> u128 {
    address.to_ipv6_mapped().to_bits()
}

/// `10.0.0.0/8`, `2001:db8::/32`, or one address.
fn parse(text: &str, row: u32) -> Option<Network> {
    let (address, prefix) = text.split_once('/').map_or((text, None), |(address, prefix)| (address, Some(prefix)));
    let (address, width) = match address.parse().ok()? {
        IpAddr::V4(address) => (mapped(address), Ipv4Addr::BITS),
        IpAddr::V6(address) => (address.to_bits(), u128::BITS),
    };

    let prefix = prefix.map_or(Some(width), |digits| digits.parse().ok())?;
    let host_mask = u128::MAX.checked_shr(u128::BITS - width.checked_sub(prefix)?).unwrap_or(0);
    Some(Network { first: address & !host_mask, last: address | host_mask, row })
}

impl Networks {
    pub fn new(keys: &Column) -> Result<Networks> {
        let mut networks = Vec::with_capacity(keys.len());
        for (key, row) in keys.flatten().strings()?.iter().zip(0..) {
            let text = String::from_utf8_lossy(key);
            let invalid = || error!(CANNOT_PARSE_TEXT, "'{text}' is no network: write one as 10.0.0.0/8 or fc00::/7");
            networks.push(parse(&text, row).ok_or_else(invalid)?);
        }

        // Two networks are apart or one holds the other, so in this order the open ones form a stack.
        networks.sort_unstable_by_key(|network| (network.first, Reverse(network.last), network.row));
        networks.dedup_by_key(|network| (network.first, network.last));

        let mut index = Networks { starts: vec![0], rows: vec![ABSENT] };
        let mut open = Vec::new();
        for network in networks {
            index.close_before(network.first, &mut open);
            index.starts.push(network.first);
            index.rows.push(network.row);
            open.push(network);
        }
        index.close_before(u128::MAX, &mut open);
        Ok(index)
    }

    /// Hands the addresses after each network that ends before `address` back to the network around it.
    fn close_before(&mut self, address: u128, open: &mut Vec<Network>) {
        while let Some(ended) = open.pop_if(|network| network.last < address) {
            self.starts.push(ended.last + 1);
            self.rows.push(open.last().map_or(ABSENT, |outer| outer.row));
        }
    }

    /// The row for each IPv4 or IPv6 address, or [`ABSENT`].
    pub fn find(&self, addresses: &Column) -> Result<Vec<u32>> {
        let row_of = |address: u128| self.rows[self.starts.partition_point(|&start| start <= address) - 1];

        let addresses = addresses.flatten();
        if let Column::U32(addresses) = &addresses {
            return Ok(addresses.iter().map(|&bits| row_of(mapped(bits.into()))).collect());
        }

        let mut found = Vec::with_capacity(addresses.len());
        for bytes in addresses.strings()?.iter() {
            let bytes = bytes.try_into().map_err(|_| Error::internal("an address that is not 16 bytes long"))?;
            found.push(row_of(u128::from_be_bytes(bytes)));
        }
        Ok(found)
    }

    pub fn byte_size(&self) -> usize {
        size_of_val(self.starts.as_slice()) + size_of_val(self.rows.as_slice())
    }
}
